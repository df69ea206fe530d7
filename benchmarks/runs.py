"""What the suites that train networks share: a run, its goal, and where the runs are made."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch

from benchmarks import peers
from benchmarks.packages import missing_package
from benchmarks.peers import Meter
from benchmarks.problems.learning import Model
from benchmarks.problems.models import UnavailableError

HISTORIES = (10, 100)  # of torch's L-BFGS, whose default is the second


class Run(NamedTuple):
    """The loss and the seconds so far after each closure call, and the test metric at the end."""

    losses: list[float]
    seconds: list[float]
    accuracy: float | None

    @property
    def lowest(self) -> float:
        return min(loss for loss in self.losses if not math.isnan(loss))

    def cost(self, target: float) -> tuple[float, float]:
        """Return the calls and the seconds that it took to reach a loss."""
        calls = peers.reached(self.losses, target)
        return calls, self.seconds[calls - 1] if calls < math.inf else math.inf


def train(problem: Callable[[], Model], seed: int, calls: int, peer, *setting, **options) -> Run:
    """Train a new model with one of `peers` for so many closure calls."""
    torch.manual_seed(seed)
    model = problem()
    meter = Meter.of(model, lambda m: len(m.losses) >= calls).run(peer, *setting, **options)
    return Run(meter.losses, meter.seconds, model.accuracy and model.accuracy())


def torch_at_its_best(run: Callable[..., Run]) -> tuple[Run, float, float]:
    """Return torch's run with the lowest loss, and the least calls and seconds to that loss."""
    runs = [run(peers.torch_lbfgs, history) for history in HISTORIES]
    best = min(runs, key=lambda one: one.lowest)
    costs = [one.cost(best.lowest) for one in runs]
    return best, min(calls for calls, _ in costs), min(seconds for _, seconds in costs)


def size_if_available(task: str, make: Callable[[str], Model], device: str) -> int | None:
    """Return the size of a task's model, or None after a line that says why it is skipped."""
    try:
        return sum(parameter.numel() for parameter in make(device).parameters)
    except UnavailableError as error:
        reason = str(error)
    except ImportError as error:
        package = missing_package(error)
        if package is None:
            raise
        reason = f"{package} is not installed"
    print(f"Skipped {task}: {reason}.", flush=True)
    return None


@contextmanager
def workers(device: str) -> Iterator[Callable[..., list]]:
    """Give a `starmap`: over two processes on a CPU, and in turn on any other device."""
    if torch.device(device).type != "cpu":
        yield lambda function, jobs: list(itertools.starmap(function, jobs))
        return
    with peers.worker_pool() as pool:
        yield partial(pool.starmap, chunksize=1)
