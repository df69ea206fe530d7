"""General constraints, beside SciPy's SLSQP and trust-constr, and beside a tuned penalty."""

import math
import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from torch import Tensor, nn

import torchqn
from benchmarks import peers, report
from benchmarks.curves import timed
from benchmarks.packages import is_installed
from benchmarks.report import figures, geometric_mean

WEIGHTS, SECONDS = (1, 10, 100, 1000, 10_000), 2.0


def _laplacian(u: Tensor, slope) -> Tensor:
    return sum(slope(first)[axis] for axis, first in enumerate(slope(u)))


def _heat(u: Tensor, slope) -> Tensor:
    by_x, by_t = slope(u)
    return by_t - slope(by_x)[0] / (2 * math.pi**2)


def _burgers(u: Tensor, slope) -> Tensor:
    by_x, by_t = slope(u)
    return by_t + u * by_x - 0.02 * slope(by_x)[0]


def _wave(x: Tensor) -> Tensor:
    return torch.sin(math.pi * x)


# The solution, the operator, and on how many sides of the unit square the values are given.
EQUATIONS = {
    "Poisson, one wave": (lambda x, y: _wave(x + 0.1) * _wave(y + 0.5) + x * y, _laplacian, 4),
    "Poisson, two waves": (lambda x, y: _wave(2 * x + 0.1) * _wave(y + 0.5) + x * y, _laplacian, 4),
    "Helmholtz": (lambda x, y: _wave(x) * _wave(3 * y), lambda u, d: _laplacian(u, d) + u, 4),
    "heat": (lambda x, t: _wave(2 * x) * torch.exp(-2 * t), _heat, 3),
    "Burgers' front": (lambda x, t: torch.sigmoid(25 * (0.25 + t / 2 - x)), _burgers, 3),
}


def _hock_schittkowski(number: int) -> tuple[bool, bool, float, bool] | None:
    """Whether we and SLSQP solve it, the ratio of evaluations, and if ours is a false success."""
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

    warnings.simplefilter("ignore")
    try:
        problem, calls = s2mpj_load(f"HS{number}"), []
    except (ImportError, ValueError):  # a few numbers are missing
        return None
    kinds = [
        (problem.m_linear_ub, lambda: LinearConstraint(problem.aub, ub=problem.bub)),
        (problem.m_linear_eq, lambda: LinearConstraint(problem.aeq, problem.beq, problem.beq)),
        (
            problem.m_nonlinear_ub,
            lambda: NonlinearConstraint(problem.cub, -np.inf, 0, problem.jcub),
        ),
        (problem.m_nonlinear_eq, lambda: NonlinearConstraint(problem.ceq, 0, 0, problem.jceq)),
    ]
    if not (constraints := [make() for count, make in kinds if count]):
        return None
    given = {
        "jac": problem.grad,
        "bounds": Bounds(problem.xl, problem.xu),
        "constraints": constraints,
    }
    arguments = lambda x: calls.append(1) or problem.fun(x), problem.x0
    options = {"ftol": 1e-10, "maxiter": 1000}
    theirs = scipy.optimize.minimize(*arguments, method="SLSQP", options=options, **given)
    ours = torchqn.minimize(*arguments, max_iter=1000, **given)
    losses = [r.fun if problem.maxcv(np.asarray(r.x)) < 1e-6 else math.inf for r in (ours, theirs)]
    own, peer = (loss < min(losses) + 1e-6 * max(1, abs(min(losses))) for loss in losses)
    ratio = ours.nfev / (len(calls) - ours.nfev)
    return own and ours.success, peer, ratio, ours.success and losses[0] == math.inf


def _many_variables(device: str) -> list[str]:
    torch.manual_seed(0)
    y, weights = torch.randn(10**5).double(), 1 + 9 * torch.rand(10**5).double()

    on_device = {"y": y.to(device), "weights": weights.to(device)}

    def loss(x: Tensor, y: Tensor = y, weights: Tensor = weights) -> Tensor:
        return (weights * (x - y).cosh()).sum() + x.diff().square().sum()

    def squares(x):
        return (x.reshape(1000, 100) ** 2).sum(1)

    def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        gradient, value = torch.func.grad_and_value(loss)(torch.tensor(x))
        return value.item(), gradient.numpy()

    def hessian(x: np.ndarray) -> scipy.sparse.sparray:
        diagonal = (weights * (torch.tensor(x) - y).cosh()).numpy() + 4
        diagonal[[0, -1]] -= 2
        return scipy.sparse.diags_array(
            [diagonal, -2.0, -2.0], offsets=[0, 1, -1], shape=(10**5,) * 2
        )

    pattern = np.arange(10**5), np.arange(0, 10**5 + 1, 100)
    derivatives = (
        lambda x: scipy.sparse.csr_array((2 * x, *pattern)),
        lambda _, v: scipy.sparse.diags_array(2 * v.repeat(100)),
    )
    given = {
        "jac": True,
        "hess": hessian,
        "constraints": NonlinearConstraint(squares, 80, 80, *derivatives),
    }
    contestants = {
        "ours": lambda: (
            torchqn.minimize(
                partial(loss, **on_device),
                on_device["y"],
                constraints=torchqn.Constraint(squares, 80, 80),
            ).fun
        ),
        "SciPy": lambda: (
            scipy.optimize.minimize(with_gradient, y.numpy(), (), "trust-constr", **given).fun
        ),
    }
    (own, ours), (peer, theirs) = timed(contestants, 1, 1).values()
    assert np.isclose(ours, theirs, rtol=1e-10)
    return ["100,000 variables", figures(own), figures(peer), figures(own / peer)]


def _network(device: str, name: str, seed: int, weight: float | None) -> float:
    """The error, with this weight of the boundary values; or with them as constraints."""
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1))
    (solution, operator, n_sides), t = EQUATIONS[name], torch.linspace(0, 1, 25)
    sides = [(t, 0 * t), (0 * t, t), (0 * t + 1, t), (t, 0 * t + 1)][:n_sides]
    edge, grid = torch.cat([torch.stack(side, 1) for side in sides]), torch.rand(3000, 2)
    inside = torch.rand(400, 2).to(device).requires_grad_()
    net, edge, grid = (each.to(device) for each in (net, edge, grid))

    def slope(values: Tensor) -> Tensor:
        return torch.autograd.grad(values.sum(), inside, create_graph=True)[0].T

    source, given = operator(solution(*inside.T), slope).detach(), solution(*edge.T)

    def parts() -> tuple[Tensor, Tensor]:
        return (operator(net(inside)[:, 0], slope) - source).square().mean(), net(edge)[
            :, 0
        ] - given

    def closure():
        loss, errors = parts()
        if weight is None:
            return loss, [torchqn.Constraint(errors, 0, 0)]
        (loss := loss + weight * errors.square().mean()).backward(inputs=list(net.parameters()))
        return loss

    optimizer = (torchqn.LBFGS if weight else torchqn.AugmentedLagrangian)(net.parameters())
    end = time.process_time() + SECONDS
    optimizer.register_iteration_hook(lambda *_: time.process_time() > end)
    optimizer.solve(closure)
    return ((net(grid)[:, 0] - solution(*grid.T)).norm() / solution(*grid.T).norm()).item()


def _small_problems() -> None:
    with peers.worker_pool() as pool:
        found, rows = pool.map(_hock_schittkowski, range(1, 120), chunksize=1), []
    for name, part in (("odd", found[::2]), ("even", found[1::2])):
        own, peer, ratios, false = zip(*filter(None, part), strict=True)
        both = geometric_mean(
            r for r, *solved in zip(ratios, own, peer, strict=True) if all(solved)
        )
        rows.append([f"{name} ({len(own)})", sum(own), sum(peer), figures(both), sum(false)])
    header = [
        "numbers",
        "we solve",
        "SLSQP solves",
        "evaluations ÷ SLSQP's",
        "infeasible successes",
    ]
    report.publish("constraints-small", header, rows)


def _networks(device: str, repeats: int) -> None:
    seeds, weights = range(10, 10 + 2 * repeats), (None, *WEIGHTS)
    with peers.worker_pool() as pool:
        errors = pool.starmap(_network, product([device], EQUATIONS, seeds, weights), chunksize=1)
    means = np.exp(np.log(errors).reshape(len(EQUATIONS), len(seeds), -1).mean(axis=1))
    rows = [
        [name, f"{own:.1e}", f"{WEIGHTS[np.argmin(others)]:,}"]
        + [figures(own / pick(others)) for pick in (min, np.median, max)]
        for name, (own, *others) in zip(EQUATIONS, means, strict=True)
    ]
    header = ["equation", "our error", "best weight", "ours ÷ its error", "÷ the median's"]
    report.publish("constraints-networks", [*header, "÷ the worst's"], rows)


def main(device: str, repeats: int) -> None:
    if is_installed("optiprofiler", "Hock and Schittkowski's problems"):
        _small_problems()  # which are written for NumPy, and so run on the host
    header = ["", "our seconds", "`trust-constr`'s", "ours ÷ its"]
    report.publish("constraints-large", header, [_many_variables(device)])
    _networks(device, repeats)
