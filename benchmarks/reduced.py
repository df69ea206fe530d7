"""`history_size` for the dense methods, beside `LBFGS`: in equal time, and in equal memory."""

import time
from functools import partial
from itertools import product
from statistics import median

import torch

import torchqn
from benchmarks import peers, report
from benchmarks.problems import learning
from benchmarks.problems.learning import Model
from benchmarks.problems.poisson import Poisson

SECONDS = 100
RACERS = [("LBFGS", 100), ("SSBroyden", 200), ("SSBroyden", 600)]


def _closure_of(model: Model):
    def closure() -> torch.Tensor:
        loss = model.loss()
        loss.backward(inputs=model.parameters)
        return loss.detach()

    return closure


def race(device: str, name: str, size: int, seed: int) -> tuple[float, int]:
    """The error, and the iterations that there was time for."""
    problem = Poisson(seed, device=device)
    end = time.perf_counter() + SECONDS
    optimizer = getattr(torchqn, name)(problem.model.parameters, history_size=size)
    optimizer.register_iteration_hook(lambda *_: time.perf_counter() > end)
    result = optimizer.solve(_closure_of(problem.model), peers.ENDLESS)
    return problem.error(), result.n_iter


def _turned(n: int, spectrum: torch.Tensor, seed: int, device: str) -> Model:
    """A smooth convex loss with these singular values, along no axis."""
    torch.manual_seed(seed)
    matrix = spectrum[:, None] * torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
    matrix = matrix.to(device)
    x = matrix.new_zeros(n, requires_grad=True)
    return Model([x], lambda: (matrix @ (x - 1)).cosh().log().sum())


def _rosenbrock(seed: int, device: str) -> Model:
    torch.manual_seed(seed)
    x = (torch.rand(200, dtype=torch.float64) / 10 - 1).to(device).requires_grad_()
    return Model([x], lambda: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


def _small_pinn(seed: int, device: str, dtype: torch.dtype = torch.float64) -> Model:
    return Poisson(seed, (30, 30), 300, dtype, device).model


# A model for each seed and device, and the directions k.
PROBLEMS = {
    "Poisson, 1,051 parameters": (_small_pinn, 100),
    "the same, fewer directions": (_small_pinn, 30),
    "the same in float32": (partial(_small_pinn, dtype=torch.float32), 100),
    "digits, 2,410 parameters": (
        lambda seed, device: learning.digits(device=device, seed=seed),
        20,
    ),
    "curvatures that fall as 1/i³": (partial(_turned, 500, torch.arange(1, 501.0) ** -1.5), 40),
    "curvatures even over 5 decades": (partial(_turned, 500, torch.logspace(-2.5, 0, 500)), 40),
    "chained Rosenbrock, n = 200": (_rosenbrock, 40),
}
METHODS = ("LBFGS", "SSBroyden", "BFGS")


def in_equal_memory(device: str, problem: str, name: str, seed: int) -> float:
    build, size = PROBLEMS[problem]
    model = build(seed, device)
    optimizer = getattr(torchqn, name)(
        model.parameters, history_size=size // (1 + (name == "LBFGS"))
    )
    return optimizer.solve(_closure_of(model), 10 * size).fun


def main(device: str, repeats: int) -> None:
    seeds = range(repeats)
    fits, races = list(product(PROBLEMS, METHODS, seeds)), [(*r, s) for r in RACERS for s in seeds]
    with peers.worker_pool() as pool:
        losses = dict(
            zip(
                fits, pool.starmap(partial(in_equal_memory, device), fits, chunksize=1), strict=True
            )
        )
        ends = dict(
            zip(races, pool.starmap(partial(race, device), races, chunksize=1), strict=True)
        )

    rows = []
    for problem, (_, size) in PROBLEMS.items():
        base, *ours = (median(losses[problem, name, seed] for seed in seeds) for name in METHODS)
        rows.append([problem, size, f"{base:.2e}", *(f"{loss / base:.2g}" for loss in ours)])
    report.publish(
        "equal-memory", ["", "k", "loss of `LBFGS`", "`SSBroyden` ÷ it", "`BFGS` ÷ it"], rows
    )

    rows, base = [], median(ends[(*RACERS[0], seed)][0] for seed in seeds)
    for name, size in RACERS:
        errors, iterations = zip(*(ends[name, size, seed] for seed in seeds), strict=True)
        by_seed = ", ".join(f"{error:.1e}" for error in errors)
        gain = f"{base / median(errors):.1f}×"
        rows.append([f"`{name}(history_size={size})`", f"{median(iterations):,}", by_seed, gain])
    report.publish(
        "equal-time",
        ["", "iterations", "relative L2 error, by seed", "`LBFGS`'s median ÷ this"],
        rows,
    )
