"""Small problems, in any units: against the conditions of optimality, and SciPy's calls."""

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import rosen

import torchqn
from benchmarks.problems import shapes
from torchqn import Constraint, Status
from torchqn.constraints.quadratic import LinearConstraints, solve_quadratic


@pytest.mark.parametrize("seed", range(20))
def test_a_quadratic_program_meets_the_conditions_of_optimality(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, 5))
    matrix[-1] = 2 * matrix[0]
    inside = matrix @ rng.normal(size=5)
    room = rng.exponential(size=(2, 12)) * (np.arange(12) >= seed % 3)
    rows = LinearConstraints(matrix, inside - room[0], inside + room[1], np.full(12, 1e-13))
    h = 10 * rng.normal(size=5)
    u, multipliers, *_ = solve_quadratic(h, rows, 1e-12)
    values = matrix @ u
    assert np.allclose(h + u + multipliers @ matrix, 0)
    assert np.allclose(values, values.clip(rows.lower, rows.upper))
    limits = np.where(multipliers > 0, rows.upper, rows.lower)
    assert np.allclose(multipliers * (values - limits), 0)


def in_units(loss, constraints, size, seed, dtype):
    """Solve from zero, with random units for the variables, the loss and each constraint."""
    generator = torch.Generator().manual_seed(seed)
    decades = 6 if dtype == torch.float64 else 3

    def draw(count):
        return 10 ** (decades * (2 * torch.rand(count, generator=generator, dtype=dtype) - 1))

    units = draw(size)
    scale, *weights = draw(1 + len(constraints))
    given = [
        Constraint(lambda x, fun=fun, weight=weight: weight * fun(x / units), 0, upper)
        for (fun, upper), weight in zip(constraints, weights, strict=True)
    ]
    result = torchqn.minimize(lambda x: scale * loss(x / units), 0 * units, constraints=given)
    return result, result.x / units


each_dtype_and_units = pytest.mark.parametrize(
    ("dtype", "seed"),
    [(dtype, seed) for dtype in (torch.float32, torch.float64) for seed in range(3)],
)


@each_dtype_and_units
def test_the_nearest_point_of_a_ball(dtype, seed):
    target = torch.tensor([1.0, -2.0, 2.0, 4.0], dtype=dtype)
    ball = [(lambda y: 1 - y @ y, None)]
    result, y = in_units(lambda y: (y - target).square().sum(), ball, 4, seed, dtype)
    assert result.success
    assert torch.allclose(y, target / 5, atol=torch.finfo(dtype).eps ** 0.5)


@each_dtype_and_units
def test_a_cart_from_rest_to_rest(dtype, seed):
    n = 3 + seed

    def defects(z):
        place, speed, force = z.split([n + 1, n + 1, n])
        ends = torch.stack([place[0], speed[0], place[-1] - 1, speed[-1]])
        return torch.cat([place.diff() - speed[:-1] / n, speed.diff() - force / n, ends])

    result, z = in_units(lambda z: z[-n:].square().mean(), [(defects, 0)], 3 * n + 2, seed, dtype)
    assert result.success
    least = 12 * n**2 / (n**2 - 1)
    assert float(z[-n:].square().mean()) == pytest.approx(least, rel=1e3 * torch.finfo(dtype).eps)


@each_dtype_and_units
def test_an_infeasible_linear_program(dtype, seed):
    apart = [(lambda y: y[0] + 2 * y[1] - 1, None), (lambda y: -y[0] - 2 * y[1], None)]
    assert in_units(torch.sum, apart, 3, seed, dtype)[0].status is Status.INFEASIBLE


def test_differences_take_few_more_calls_than_scipys():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(100, 6))
    energies = rng.normal(size=6)
    mixture = {"bounds": [(1e-9, None)] * 6, "constraints": {"type": "eq", "fun": _excess}}
    problems = [
        (rosen, {}),
        (lambda w: np.sum(np.logaddexp(0, 1 - np.dot(data, w))), {}),
        (lambda w: np.sum((np.dot(data, w) - 1) ** 2), {"bounds": [(0, 1)] * 6}),
        (lambda n: np.sum(n * (energies + np.log(n))), mixture),
    ]
    ratios = []
    for loss, given in problems:
        ours, theirs = (
            library.minimize(loss, np.full(6, 0.5), **given)
            for library in (torchqn, scipy.optimize)
        )
        assert ours.success
        assert ours.fun <= theirs.fun + 1e-6
        ratios.append(ours.nfev / theirs.nfev)
    assert np.exp(np.mean(np.log(ratios))) < 2


def test_optimality_is_the_gradient_of_the_lagrangian_that_no_bound_blocks():
    result = torchqn.minimize(
        lambda x: -rosen(x),
        [0.1, 0.2, 0.3],
        bounds=[(None, None), (None, None), (0.3, None)],
        constraints=Constraint(_excess, 0, 0),
        maximize=True,
        max_iter=2,
    )
    gradient = result.multipliers[0].item() - scipy.optimize.rosen_der(np.asarray(result.x))
    if result.x[2] == 0.3:
        gradient[2] = max(gradient[2], 0)
    assert result.optimality == pytest.approx(abs(gradient).max(), rel=1e-4)


def _excess(amounts):
    return np.sum(amounts) - 1


YEARS = np.linspace(1990, 2020, 30)


@pytest.mark.parametrize(
    ("loss", "start"),
    [
        (lambda x: rosen((x - 2e6) / 0.1), [2e6, 2e6]),
        (lambda x: rosen(x / np.array([1e-6, 1e5])), [0, 0]),
        (lambda p: np.mean((np.polyval(p, YEARS) - 0.3 * (YEARS - 2000)) ** 2), [0, 0]),
        (lambda x: np.sum(np.exp(x) - x - 1), [60, 3]),
        (lambda x: np.round(np.sum((x - 3) ** 2), 7), [1, 1]),
        (lambda x: np.sum(x[0] ** 2 + (x[1] ** 2 - 1) ** 2), [1, 0]),
        (lambda x: np.sum((x - np.array([1, 2])) ** 2), [1e-20, 1e-20]),
    ],
    ids=["origin", "units", "collinear", "wild start", "rounded", "saddle", "tiny start"],
)
def test_differences_find_a_least_loss_of_zero(loss, start):
    assert torchqn.minimize(loss, start).fun < 1e-6


@pytest.mark.parametrize("baseline", [1e2, 1e4, 1e6])
def test_a_shallow_dip_under_a_low_guess_of_its_baseline(baseline):
    x = np.linspace(0, 10, 100)
    truth = [baseline, -1, 5.2, 0.5]
    y = shapes.gaussian(np, x, *truth)
    start = [baseline / 10, -0.5, 5, 1]
    found, _ = torchqn.curve_fit(lambda x, *p: shapes.gaussian(np, x, *p), x, y, start)
    assert np.allclose(found.abs(), np.abs(truth), rtol=1e-6)
