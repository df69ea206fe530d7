"""Each library behind one interface, with its tolerances at zero and a strong Wolfe search."""

import math
import multiprocessing.pool
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

import torchqn
from benchmarks.packages import is_installed
from benchmarks.problems.learning import Model
from torchqn.check import clock

ENDLESS = 10**9
_WARM_UP = 0.02  # the share of a run in which a first-order peer's learning rate rises
# The package of each peer, by the name that the tables give it.
PACKAGES = {
    "SciPy": "scipy",
    "SOAP": "pytorch_optimizer",
    "KL-Shampoo": "heavyball",
    "pytorch-minimize": "torchmin",
    "torchzero": "torchzero",
    "torch-levenberg-marquardt": "torch_levenberg_marquardt",
}


def blas_threads(count: int, user_api: str | None = None) -> AbstractContextManager:
    """A context in which NumPy and SciPy have so many threads."""
    if not is_installed("threadpoolctl", "the limit on SciPy's threads"):
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(count, user_api)


def installed(contestants: dict[str, Any]) -> dict[str, Any]:
    """These contestants, without each one whose name is that of a peer which is not installed."""
    return {
        name: contestant
        for name, contestant in contestants.items()
        if name not in PACKAGES or is_installed(PACKAGES[name], name)
    }


class DoneError(Exception):
    """Ends a run from inside its closure, which works for every library."""


@dataclass
class Meter:
    """A closure that records each call, until `done` says that enough have been made."""

    parameters: list[Tensor]
    evaluate: Callable[[], Tensor]  # sets the gradients and returns the loss
    done: Callable[["Meter"], bool]
    iteration: Callable[[], int] | None = None  # for a library without a callback
    outcome: Any = None  # what the library returned, if it ended by itself
    ticks: int = 0
    losses: list[float] = field(default_factory=list)
    iterations: list[int] = field(default_factory=list)  # completed before each call
    overhead: list[float] = field(default_factory=list)  # seconds outside the closure so far
    seconds: list[float] = field(default_factory=list)  # in all, after each call
    inside: float = 0.0
    _left: float | None = None

    @classmethod
    def of(cls, model: Model, done: Callable[["Meter"], bool]) -> "Meter":
        def evaluate() -> Tensor:
            for parameter in model.parameters:
                parameter.grad = None
            with torch.enable_grad():
                loss = model.loss()
                loss.backward()
            return loss.detach()

        return cls(model.parameters, evaluate, done)

    def tick(self, *_: object) -> None:
        self.ticks += 1

    def __call__(self, backward: bool = True) -> Tensor:
        entered = clock(self.parameters[0].device)
        self.overhead.append(self.overhead[-1] + entered - self._left if self._left else 0.0)
        loss = self.evaluate()
        self.losses.append(loss.item())
        self.iterations.append(self.iteration() if self.iteration else self.ticks)
        self.inside += clock(self.parameters[0].device) - entered
        self.seconds.append(self.inside + self.overhead[-1])
        if self.done(self):
            raise DoneError
        self._left = clock(self.parameters[0].device)
        return loss

    def at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and gradient at a flat vector, for libraries that know no parameters."""
        with torch.no_grad():
            pieces = x.split([parameter.numel() for parameter in self.parameters])
            for parameter, piece in zip(self.parameters, pieces, strict=True):
                parameter.copy_(piece.view_as(parameter))
        loss, grads = self(), [parameter.grad.flatten() for parameter in self.parameters]
        return loss, grads[0] if len(grads) == 1 else torch.cat(grads)

    def start(self) -> Tensor:
        return torch.cat([parameter.detach().flatten() for parameter in self.parameters])

    def run(self, peer: Callable[..., object], *args: object, **options: object) -> "Meter":
        with suppress(DoneError):
            self.outcome = peer(self, *args, **options)
        return self


def reached(losses: list[float], target: float) -> float:
    """Evaluations until the loss was at most the target."""
    return next((count for count, loss in enumerate(losses, 1) if loss <= target), math.inf)


def worker_pool() -> multiprocessing.pool.Pool:
    """Two fresh processes of one thread each."""
    context = multiprocessing.get_context("spawn")
    return context.Pool(min(2, os.cpu_count() or 1), torch.set_num_threads, (1,))


# Each takes a meter and a history size, where None means dense BFGS, or a learning rate and the
# number of calls over which that decays.


def ours(meter: Meter, history: int | None, max_iter: int = ENDLESS, make=None, **options):
    if history is not None:
        options["history_size"] = history
    make = make or (torchqn.BFGS if history is None else torchqn.LBFGS)
    optimizer = make(meter.parameters, **options)
    counts = optimizer.internals.state.counts  # a hook would add the cost of its diagnostics
    meter.iteration = lambda: counts.n_iter
    return optimizer.solve(meter, max_iter)


def torch_lbfgs(meter: Meter, history: int, max_iter: int = ENDLESS, **options) -> None:
    settings = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS(
        meter.parameters, 1, max_iter, ENDLESS, history_size=history, **{**settings, **options}
    )
    meter.iteration = lambda: max(optimizer.state[meter.parameters[0]]["n_iter"] - 1, 0)
    optimizer.step(meter)


def _follow_schedule(optimizer: torch.optim.Optimizer, meter: Meter, lr: float, calls: int) -> None:
    """Step with a learning rate that rises to `lr`, and then falls in a straight line to zero."""
    for call in range(calls):
        share = call / calls
        for group in optimizer.param_groups:
            group["lr"] = lr * min((call + 1) / (_WARM_UP * calls), 1) * (1 - share)
        meter()
        optimizer.step()


def adam(meter: Meter, lr: float, calls: int) -> None:
    _follow_schedule(torch.optim.Adam(meter.parameters, fused=True), meter, lr, calls)


def soap(meter: Meter, lr: float, calls: int, betas: tuple[float, float] = (0.99, 0.999)) -> None:
    """The default betas, and a new basis every 2 steps, are the settings for physics problems."""
    from pytorch_optimizer import SOAP

    optimizer = SOAP(meter.parameters, lr, betas, weight_decay=0.0, precondition_frequency=2)
    _follow_schedule(optimizer, meter, lr, calls)


def kl_shampoo(meter: Meter, lr: float, calls: int, has_long_memory: bool = False) -> None:
    """With its own betas and the biases preconditioned too; or with higher betas, and without."""
    import heavyball

    heavyball.utils.compile_mode = None  # compiling takes longer than most of these runs
    options = {"precondition_1d": True}
    if has_long_memory:
        options = {"betas": (0.95, 0.99), "shampoo_beta": 0.99}
    dtype = str(meter.parameters[0].dtype).removeprefix("torch.")
    optimizer = heavyball.KLShampoo(
        meter.parameters, lr, weight_decay=0.0, storage_dtype=dtype, **options
    )
    _follow_schedule(optimizer, meter, lr, calls)


def scipy_peer(
    meter: Meter,
    history: int | None,
    max_iter: int = ENDLESS,
    threads: int = 1,
    bounds=None,
    tolerances: bool = False,
):
    import scipy.optimize

    def function(x):
        loss, gradient = meter.at(torch.from_numpy(x))
        return loss.item(), gradient.cpu().double().numpy()

    options = {"maxiter": max_iter}
    if history is not None:
        options.update(maxcor=history, maxfun=ENDLESS)
    if not tolerances:
        options.update({"gtol": 0} if history is None else {"gtol": 0, "ftol": 0})
    with blas_threads(threads, user_api="blas"):
        return scipy.optimize.minimize(
            function,
            meter.start().cpu().double().numpy(),
            method="BFGS" if history is None else "L-BFGS-B",
            jac=True,
            bounds=bounds and scipy.optimize.Bounds(*(side.cpu().numpy() for side in bounds)),
            callback=meter.tick,
            options=options,
        )


def pytorch_minimize(meter: Meter, history: int | None) -> None:
    import torchmin

    class Loss(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            loss, context.gradient = meter.at(x)
            return loss.clone()

        @staticmethod
        def backward(context, _one):
            return context.gradient

    options = {"gtol": 0, "xtol": 0, "gtd_tol": 0}
    if history is not None:
        options["history_size"] = history
    method = "bfgs" if history is None else "l-bfgs"
    torchmin.minimize(Loss.apply, meter.start(), method, ENDLESS, None, options, meter.tick)


def torchzero_peer(meter: Meter, history: int | None) -> None:
    import torchzero as tz

    direction = tz.m.BFGS() if history is None else tz.m.LBFGS(history)
    optimizer = tz.Optimizer(meter.parameters, direction, tz.m.StrongWolfe())
    while True:
        optimizer.step(meter)
        meter.tick()
