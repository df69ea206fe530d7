"""A fit, its errors and its cost in evaluations depend on no origin and no unit."""

from functools import cache

import numpy as np
import pytest
import scipy.optimize
import torch

import torchqn
from tests.fit.families import FAMILIES, rotated
from tests.helpers import assert_near, vector

every_family = pytest.mark.parametrize("name", FAMILIES)
DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])
# The farthest origin, and the decades of units, that leave a dtype enough digits and range.
ROOM = {np.float64: (1e7, 40), np.float32: (20, 12)}


@cache
def by_scipy(name, seed):
    """In the plain units: the cost, the parameters and their errors."""
    family = FAMILIES[name]
    y, tight = family.data(seed), {"xtol": 1e-14, "ftol": 1e-14, "jac": "3-point"}
    fit = scipy.optimize.least_squares(
        lambda p: family.model(np, family.x, *p) - y, family.truth, **tight
    )
    variance = 2 * fit.cost / (len(y) - len(fit.x))
    return fit.cost, fit.x, np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * variance)


def frame(family, seed, dtype):
    """The origins and units of the parameters, and of the data."""
    draw, (far, decades), n = np.random.default_rng(seed), ROOM[dtype], len(family.truth) + 1
    origins = draw.choice([-1, 1], n) * far ** draw.uniform(0, 1, n)
    units = 10 ** draw.uniform(-decades, decades, n)
    return origins.astype(dtype), units.astype(dtype)


def assert_right(name, seed, x, errors, cost):
    best, right, spread = by_scipy(name, seed)
    assert_near(cost / best, 1, 2e-3)
    if name != "rotated":  # whose widths may be swapped, by a quarter turn
        assert_near((abs(x) - abs(right)) / spread, 0, 0.05)  # a width has no sign
        assert_near(errors / spread, 1, 0.02)


@every_family
@DTYPES
@pytest.mark.parametrize("lib", [torch, np])
def test_one_fit(name, dtype, lib):
    family, counts = FAMILIES[name], []
    convert = torch.from_numpy if lib is torch else np.asarray
    plain = np.zeros(len(family.truth) + 1, dtype), np.ones(len(family.truth) + 1, dtype)
    for origins, units in (plain, *(frame(family, seed, dtype) for seed in range(3))):
        given = family.x, (family.data(0) + origins[-1]) * units[-1], origins, units

        def misfit(p, x, y, origins, units):
            p = (p if lib is torch else p.detach().numpy()) / units[:-1] - origins[:-1]
            return (family.model(lib, x, *p) + origins[-1]) * units[-1] - y

        start = ((family.start + origins[:-1]) * units[:-1]).astype(dtype)
        fit = torchqn.least_squares(
            misfit, start, args=tuple(convert(each.astype(dtype)) for each in given)
        )
        x, errors = (values.double().numpy() / units[:-1] for values in (fit.x, fit.std_errors))
        assert fit.success
        assert_right(name, 0, x - origins[:-1], errors, fit.cost / float(units[-1]) ** 2)
        counts.append(fit.n_eval)
    # A search for the steps of differences, or a check of autograd, is paid once.
    assert max(counts) <= 1.5 * counts[0] + 12 * len(family.truth)


@every_family
@DTYPES
@pytest.mark.parametrize("lib", [torch, np])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_batch_in_which_each_row_has_its_own(name, dtype, lib):
    family, n = FAMILIES[name], len(FAMILIES[name].truth)
    origins, units = map(
        np.stack, zip(*(frame(family, seed, dtype) for seed in range(4)), strict=True)
    )
    data = (np.stack([family.data(seed) for seed in range(4)]) + origins[:, -1:]) * units[:, -1:]

    def model(x, *given):
        x, *given = (each if lib is torch else each.numpy() for each in (x, *given))
        p, origin, unit = given[:n], given[n : 2 * n + 1], given[2 * n + 1 :]
        plain = (p[k] / unit[k] - origin[k] for k in range(n))
        return (family.model(lib, x, *plain) + origin[-1]) * unit[-1]

    start = (family.start + origins[:, :-1]) * units[:, :-1]
    arguments = (torch.from_numpy(each.astype(dtype)) for each in (family.x, data, start))
    fits = torchqn.curve_fit_batch(model, *arguments, batch_args=(*origins.T, *units.T))
    assert fits.success.all()
    x, errors = (values.double().numpy() / units[:, :-1] for values in (fits.x, fits.std_errors))
    costs = (fits.fun.double().numpy() / units[:, -1:]) ** 2 / 2
    for row in range(4):
        assert_right(name, row, x[row] - origins[row, :-1], errors[row], costs[row].sum())


@DTYPES
@pytest.mark.parametrize("angle", [0, 0.3, 1])
def test_a_column_that_is_only_rounding_flings_no_parameter(dtype, angle):
    family = FAMILIES["rotated"]
    x, y = (torch.from_numpy(values.astype(dtype)) for values in (family.x, family.data(1)))
    start = np.array([3, 5, 5, 2, 2, angle, 0], dtype)
    fit = torchqn.least_squares(lambda p: rotated(torch, x, *p) - y, start)
    assert_near(fit.cost / by_scipy("rotated", 1)[0], 1, 1e-4)
    assert abs(fit.x[5]) < 10


@pytest.mark.parametrize("name", ["line", "peak", "step", "decay"])
@pytest.mark.parametrize("height", [30, 1e3, 1e12])
def test_an_amplitude_that_starts_far_too_small(name, height):
    family = FAMILIES[name]
    x, y = torch.from_numpy(family.x), torch.from_numpy(height * family.data(2))
    fit = torchqn.least_squares(lambda p: family.model(torch, x, *p) - y, [1.0] * len(family.truth))
    assert_near(fit.cost / height**2 / by_scipy(name, 2)[0], 1, 1e-9)


@pytest.mark.parametrize("size", [1e-25, 1e-22, 1e16, 1e25])
def test_float32_data_whose_squares_it_cannot_hold(size):
    x, y = FAMILIES["line"].x, size * FAMILIES["line"].data(3)
    right, covariance = np.polyfit(x, y, 1, cov=True)
    x, y, errors = torch.tensor(x).float(), torch.tensor(y).float(), np.sqrt(np.diag(covariance))
    popt, pcov = torchqn.curve_fit(lambda x, a, b: a * x + b, x, y)
    fits = torchqn.curve_fit_batch(lambda x, a, b: a * x + b, x, y.expand(2, -1))
    assert fits.success.all()
    for found, spread in ((popt, pcov.diagonal().sqrt()), (fits.x[1], fits.std_errors[1])):
        assert_near(found.double().numpy() / right, 1, 1e-5)
        assert_near(spread.double().numpy() / errors, 1, 1e-3)


@pytest.mark.parametrize(
    ("start", "answer"), [(1e-12, 7), (1e-200, 7), (1, 7e40), (0, 7e40), (5, 0)]
)
def test_a_numpy_variable_is_found_from_any_size(start, answer):
    fit = torchqn.least_squares(lambda p: p.numpy() - [answer, 3], vector(start, 1))
    assert fit.success
    assert_near((fit.x - vector(answer, 3)) / max(answer, 1), 0, 1e-12)


@pytest.mark.parametrize("rough", [lambda f: f + 1e9 - 1e9, lambda f: f.astype(np.float32)])
def test_a_difference_rises_above_rounding_that_the_function_hides(rough):
    family = FAMILIES["decay"]
    y = family.data(0)
    fit = torchqn.least_squares(
        lambda p: rough(family.model(np, family.x, *p.numpy())) - y, [2.0, 1, 1]
    )
    assert fit.success
    assert_right("decay", 0, fit.x.numpy(), fit.std_errors.numpy(), fit.cost)
