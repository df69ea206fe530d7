"""Problems solved, and the evaluations that took, at default settings."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import scipy.optimize
import torch

import torchqn
from benchmarks import peers, report
from benchmarks.peers import Meter
from benchmarks.problems import learning, mgh, nist
from benchmarks.report import geometric_mean


def _ours(name: str, **options: object) -> Callable:
    return partial(peers.ours, history=None, make=getattr(torchqn, name), **options)


OURS = {
    **{f"`{name}`": _ours(name) for name in ("BFGS", "LBFGS", "SSBFGS", "SSBroyden", "SR1")},
    "`LBFGS`, float32 history": _ours("LBFGS", history_dtype=torch.float32),
    "`SR1`, trust region": _ours("SR1", line_search_fn="trust_region"),
    **{f"`{name}`": _ours(name) for name in ("BroydenClass", "DFP", "Greenstadt", "Newton")},
}
PEERS = {
    "SciPy BFGS, tolerances zero": partial(peers.scipy_peer, history=None),
    "SciPy BFGS, defaults": partial(peers.scipy_peer, history=None, tolerances=True),
    "SciPy L-BFGS-B, zero, m = 100": partial(peers.scipy_peer, history=100),
    "SciPy L-BFGS-B, defaults": partial(peers.scipy_peer, history=10, tolerances=True),
    "torch, strong Wolfe, zero": partial(peers.torch_lbfgs, history=100),
    "torch, strong Wolfe, defaults": partial(
        peers.torch_lbfgs, history=100, tolerance_grad=1e-7, tolerance_change=1e-9
    ),
}
METHODS = OURS | PEERS
NOT_ON_NIST = ["`BroydenClass`", "`DFP`", "`Greenstadt`", "`Newton`"]  # to save time
BASELINE = "SciPy BFGS, tolerances zero"
ON_MOVED_STARTS = ["`BFGS`", "`LBFGS`", BASELINE, "SciPy L-BFGS-B, zero, m = 100"]


def run(method: Callable, loss: Callable, x0: torch.Tensor, max_iter: int, **options) -> Meter:
    x = x0.clone().requires_grad_()
    meter = Meter.of(learning.Model([x], lambda: loss(x)), lambda m: len(m.losses) > 5 * max_iter)
    return meter.run(method, max_iter=max_iter, **options)


def evaluations_to_best(traces: dict[str, list[float]]) -> dict[str, float]:
    """Until the lowest loss that any run found, to 7 digits or 1e-14."""
    best = min(loss for losses in traces.values() for loss in losses if math.isfinite(loss))
    target = best + max(1e-7 * abs(best), 1e-14)
    return {name: peers.reached(losses, target) for name, losses in traces.items()}


def compare(table: list[dict[str, float]], name: str, baseline: str) -> tuple[int, str]:
    """Problems solved, and evaluations relative to the baseline on those that both solve."""
    both = [row for row in table if max(row[name], row[baseline]) < math.inf]
    ratio = geometric_mean(row[name] / row[baseline] for row in both)
    return sum(row[name] < math.inf for row in table), f"{ratio:.2f}"


def _judge(method: Callable, cases: Iterable[nist.Case]) -> tuple[int, int | str]:
    """Cases solved, and claims of success at a point that is not stationary."""
    solved = false = 0
    for case in cases:
        meter = run(method, case.loss, case.x0, 3000)
        outcome = meter.outcome
        x = meter.start() if outcome is None else torch.as_tensor(outcome.x).to(case.x0)
        solved += case.is_solved(x)
        if outcome is not None and outcome.success:
            false += not (case.is_solved(x) or case.is_stationary(x))
    return solved, "no status" if getattr(method, "func", None) is peers.torch_lbfgs else false


def _nist_row(device: str, name: str) -> list:
    cases = nist.load_cases(device)
    generator = torch.Generator().manual_seed(0)
    moved = []
    for case in cases:
        factors = 0.95 + 0.1 * torch.rand(len(case.x0), generator=generator)
        moved.append(replace(case, x0=case.x0 * factors.to(device)))
    extra = _judge(METHODS[name], moved) if name in ON_MOVED_STARTS else ("", "")
    return [name, *_judge(METHODS[name], cases), *extra]


def _other_runs(device: str, name: str) -> tuple[list[list[float]], list[float]]:
    """The losses on each least-squares problem, and the evaluations to train two models."""
    method = METHODS[name]
    logistic = learning.logistic(device=device, penalty=0.01)
    network = learning.digits(device=device, hidden=(10,), samples=600)
    traces = [
        run(method, lambda x, f=f: f(x).square().sum(), x0.to(device), 1000).losses
        for _, f, x0 in mgh.least_squares()
    ]
    counts = []
    for model, goal in ((logistic, 19.221), (network, 0.01)):
        meter = Meter.of(model, lambda m, goal=goal: m.losses[-1] <= goal or len(m.losses) > 2000)
        counts.append(peers.reached(meter.run(method).losses, goal))
    return traces, counts


def _publish_others(names: list[str], results: list[tuple]) -> None:
    by_problem = zip(*(traces for traces, _ in results), strict=True)
    table = [evaluations_to_best(dict(zip(names, runs, strict=True))) for runs in by_problem]
    rows = [
        [name, *compare(table, name, BASELINE), *("–" if n == math.inf else n for n in counts)]
        for name, (_, counts) in zip(names, results, strict=True)
    ]
    header = [f"solved of {len(table)}", "evaluations ÷ SciPy BFGS", "logistic", "network"]
    report.publish("methods", ["", *header], rows)


def _roots(device: str) -> None:
    def by_us(f: Callable, x0: torch.Tensor, method: str):
        return torchqn.root(f, x0.to(device), method)

    def by_scipy(f: Callable, x0: torch.Tensor, method: str):
        return scipy.optimize.root(lambda x: f(torch.tensor(x)).numpy(), x0.numpy(), method=method)

    solvers = {f"`{m}`": partial(by_us, method=m) for m in ("newton", "broyden1", "broyden2")}
    solvers |= {f"SciPy {m}": partial(by_scipy, method=m) for m in ("hybr", "lm")}
    systems = mgh.systems()
    solved = [
        sum(bool(abs(s(f, x0).fun).max() < 1e-7) for _, f, x0 in systems) for s in solvers.values()
    ]
    report.publish("roots", ["", *solvers], [[f"solved of {len(systems)}", *solved]])


def main(device: str, repeats: int) -> None:
    with peers.worker_pool() as pool:
        if nist.DATA.is_dir():
            names = [name for name in METHODS if name not in NOT_ON_NIST]
            rows = pool.map(partial(_nist_row, device), names, chunksize=1)
            header = ["solved of 36", "false successes", "from moved starts", "false successes"]
            report.publish("nist", ["", *header], rows)
        else:
            print(nist.ABSENT)
        names = [name for name in METHODS if "defaults" not in name]
        _publish_others(names, pool.map(partial(_other_runs, device), names, chunksize=1))
    _roots(device)
