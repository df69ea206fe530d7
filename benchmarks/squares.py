"""Least squares beside SciPy, pytorch-minimize and torch-levenberg-marquardt, all at defaults."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

import torchqn
from benchmarks import batch, peers, report
from benchmarks.problems import nist, shapes
from benchmarks.report import figures, geometric_mean

CURVES = 20_000
NETWORK_SECONDS = 10
GUESSES = 20  # for each family of curves


def _by_scipy(method: str, fun: Callable, x0: Tensor) -> Tensor:
    def residuals(x: np.ndarray) -> np.ndarray:
        return fun(torch.tensor(x).to(x0)).cpu().numpy()

    found = scipy.optimize.least_squares(residuals, x0.cpu(), method=method)
    return torch.from_numpy(found.x).to(x0)


def _by_torchmin(fun: Callable, x0: Tensor) -> Tensor:
    from torchmin import least_squares

    return least_squares(fun, x0).x


def _peer_trainer(model: nn.Module, **options):
    from torch_levenberg_marquardt.training import LevenbergMarquardtModule

    return LevenbergMarquardtModule(model, **options)


class _Whole(nn.Module):
    """All the residuals as one sample, since that library takes only modules."""

    def __init__(self, fun: Callable, x0: Tensor) -> None:
        super().__init__()
        self.fun, self.x = fun, nn.Parameter(x0.clone())

    def forward(self, _: Tensor) -> Tensor:
        return self.fun(self.x)[None]


def _by_module(fun: Callable, x0: Tensor) -> Tensor:
    """It has no test of convergence, so it gets 200 steps, or ends once one changes nothing."""
    model, zeros = _Whole(fun, x0), torch.zeros_like(fun(x0))[None]
    trainer = _peer_trainer(model)
    for _ in range(200):
        before = model.x.detach().clone()
        if trainer.training_step(zeros[:, :1], zeros)[2] or torch.equal(before, model.x):
            break
    return model.x.detach()


PEERS = {
    "SciPy `lm`": partial(_by_scipy, "lm"),
    "SciPy `trf`": partial(_by_scipy, "trf"),
    "pytorch-minimize": _by_torchmin,
    "torch-levenberg-marquardt": _by_module,
}


def _nist(device: str) -> None:
    cases = nist.load_cases(device)
    fits = [torchqn.least_squares(case.residuals, case.x0) for case in cases]
    solved = sum(
        fit.success and case.is_solved(fit.x) for case, fit in zip(cases, fits, strict=True)
    )
    errors = [
        float((fit.std_errors / case.errors - 1).abs().max())
        for case, fit in zip(cases, fits, strict=True)
        if not case.name.startswith("Lanczos1")
    ]
    rows = [["`least_squares`", solved, f"{max(errors):.0e}"]]
    for name, peer in peers.installed(PEERS).items():
        solved = 0
        for case in cases:
            try:
                solved += case.is_solved(peer(case.residuals, case.x0))
            except (RuntimeError, ValueError):  # a singular or non-finite system
                continue
        rows.append([name, solved, "–"])
    report.publish(
        "squares-nist",
        ["", f"solved of {len(cases)}", "worst relative error of a standard error"],
        rows,
    )


def _timed(contestants: dict[str, Callable], repeats: int) -> dict[str, tuple[float, Tensor]]:
    """Interleaved. One that takes over three seconds is timed once."""
    times, found = {name: [] for name in contestants}, {}
    for _ in range(2 * repeats + 1):
        for name, fit in contestants.items():
            if not times[name] or times[name][0] < 3:
                started, found[name] = time.perf_counter(), torch.as_tensor(fit()).cpu()
                times[name].append(time.perf_counter() - started)
    return {name: (median(times[name]), found[name]) for name in contestants}


def _many_curves(device: str, repeats: int) -> None:
    x0, on_host, expected = batch.draw(CURVES)
    x0 = x0.to(device)
    data = on_host.to(device)
    t = batch.TIMES.numpy()

    def by_scipy() -> np.ndarray:
        def fit(y: np.ndarray) -> np.ndarray:
            return scipy.optimize.curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, t, y)[0]

        return np.stack([fit(y) for y in on_host.numpy()])

    contestants = {
        "`least_squares_batch`, `batch_args`": lambda: (
            torchqn.least_squares_batch(batch.residuals, x0, batch_args=data).x
        ),
        "`least_squares_batch`, `args`": lambda: (
            torchqn.least_squares_batch(batch.residuals, x0, args=data).x
        ),
        "`minimize_batch`, `batch_args`": lambda: (
            torchqn.minimize_batch(batch.loss, x0, batch_args=data).x
        ),
        "`minimize_batch`, `args`": lambda: torchqn.minimize_batch(batch.loss, x0, args=data).x,
        "a loop over SciPy's `curve_fit`": by_scipy,
    }
    results = _timed(contestants, repeats)
    own, _ = next(iter(results.values()))
    rows = [
        [
            name,
            figures(seconds),
            f"{seconds / own:.1f}×",
            f"{((x - expected).abs().amax(dim=1) <= 1e-6).double().mean():.2%}",
        ]
        for name, (seconds, x) in results.items()
    ]
    report.publish("squares-batch", ["", "seconds", "÷ the first", "right to 1e-6"], rows)


def _few_slow_problems(device: str) -> None:
    """Winding valleys, of which one in a hundred is far narrower and starts further off."""
    sizes = []
    rows = []
    slow = torch.arange(2000, device=device) % 100 == 0
    steepness = torch.where(slow, 300.0, 1.0).double()[:, None]
    x0 = torch.rand(2000, 2, dtype=torch.float64).to(device) / 5 + 0.8 - 4 * slow[:, None]

    def valley(x: Tensor, steep: Tensor) -> Tensor:
        sizes.append(len(x))
        along, across = x[:, :1], x[:, 1:]
        return torch.cat([steep * (across - (3 * along).sin()), 1 - along, across / 10], dim=1)

    solvers = {
        "`least_squares_batch`": partial(torchqn.least_squares_batch, valley, x0),
        "`minimize_batch`": partial(
            torchqn.minimize_batch, lambda *a: valley(*a).square().sum(dim=1), x0
        ),
    }
    for name, solve in solvers.items():
        counts = []
        for passing in ("args", "batch_args"):
            sizes.clear()
            iterations = solve(**{passing: steepness}).n_iter.double()
            counts.append(sum(sizes))
        typical = f"{iterations[~slow].mean():.0f} and {iterations[slow].mean():.0f}"
        rows.append(
            [name, typical, *(f"{count:,}" for count in counts), f"{counts[1] / counts[0]:.2f}"]
        )
    header = ["", "iterations, quick and slow", "rows with `args`", "with `batch_args`", "ratio"]
    report.publish("squares-rows", header, rows)


def _network(device: str, repeats: int) -> None:
    def train(ours: bool, seed: int) -> float:
        torch.manual_seed(seed)
        x = 2 * torch.rand(2000, 2).to(device) - 1
        y = torch.sinc(3 * x.norm(dim=1, keepdim=True))
        model = nn.Sequential(
            nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
        ).to(device)
        if ours:
            residuals = partial(torchqn.per_sample, model, lambda net, x, y: net(x) - y, x, y)
            step = partial(
                torchqn.LevenbergMarquardt(model.parameters(), max_iter=5).step, residuals
            )
        else:
            step = partial(_peer_trainer(model).training_step, x, y)
        end = time.perf_counter() + NETWORK_SECONDS
        while time.perf_counter() < end:
            step()
        return (model(x) - y).square().mean().sqrt().nan_to_num(math.inf).item()

    names = {"`LevenbergMarquardt`": True, "torch-levenberg-marquardt": False}
    rows = [
        [name, ", ".join(f"{train(ours, s):.1e}" for s in range(repeats))]
        for name, ours in peers.installed(names).items()
    ]
    report.publish("squares-network", ["", "root mean square error, by seed"], rows)


def _from_guess(guess: shapes.Guess) -> tuple[bool, bool, float]:
    """Return whether we and MINPACK fit this curve, and our calls over its calls."""

    def residuals(parameters: np.ndarray) -> np.ndarray:
        return guess.model(np, guess.x, *parameters) - guess.y

    ours = torchqn.least_squares(residuals, guess.start)
    theirs, _, details, *_ = scipy.optimize.leastsq(residuals, guess.start, full_output=True)
    is_solved = ours.success and guess.is_solved_by(ours.x.numpy())
    return is_solved, guess.is_solved_by(theirs), ours.nfev / details["nfev"]


def _guessed_starts() -> None:
    """These are written for NumPy, and so run on the host."""
    rows = []
    for family in shapes.FAMILIES:
        runs = [_from_guess(shapes.draw(family, seed)) for seed in range(GUESSES)]
        ours, theirs, _ = zip(*runs, strict=True)
        calls = geometric_mean(ratio for own, peer, ratio in runs if own and peer)
        rows.append([family, sum(ours), sum(theirs), figures(calls)])
    header = [f"solved of {GUESSES}", "`least_squares`", "MINPACK", "our calls ÷ its"]
    report.publish("squares-guesses", header, rows)


def main(device: str, repeats: int) -> None:
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the peers overflow on far starts
        if nist.DATA.is_dir():
            _nist(device)
        else:
            print(nist.ABSENT)
        _guessed_starts()
        _many_curves(device, repeats)
        _few_slow_problems(device)
        _network(device, repeats)
