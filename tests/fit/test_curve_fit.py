import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

import torchqn
from tests.helpers import assert_near, spd

X = np.linspace(0.1, 5, 30)
Y = 4 * X / (0.7 + X) + np.random.default_rng(0).normal(0, 0.1, 30)


def saturation(x, top, half):
    return top * x / (half + x)


def assert_as_scipy(ours, *arguments, tolerance=1e-5, **options):
    popt, pcov = scipy.optimize.curve_fit(*arguments, **options, xtol=1e-14, ftol=1e-14)
    assert_near(ours[0].cpu() / torch.tensor(popt), 1, tolerance)
    assert_near(ours[1].cpu() / torch.tensor(pcov), 1, 10 * tolerance)


@pytest.mark.parametrize("kind", [np.array, list, tuple, pd.Series, torch.tensor])
def test_data_of_any_kind(kind):
    popt, pcov = torchqn.curve_fit(saturation, kind(X), kind(Y))
    assert popt.dtype == pcov.dtype == torch.float64
    assert_as_scipy((popt, pcov), saturation, X, Y)


def test_float32_tensors_keep_their_dtype_and_device(device):
    x, y = (torch.tensor(values).float().to(device) for values in (X, Y))
    popt, pcov = torchqn.curve_fit(saturation, x, y, [1, 1], sigma=0.1, bounds=(0, 10))
    assert (popt.dtype, popt.device) == (pcov.dtype, pcov.device) == (x.dtype, x.device)
    assert_as_scipy((popt, pcov), saturation, X, Y, tolerance=1e-3)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [0.3, np.linspace(0.05, 0.3, 30), spd(30).numpy() / 100])
def test_sigma_in_each_of_its_forms(sigma, absolute):
    arguments = saturation, X, Y, (3, 1), sigma, absolute
    assert_as_scipy(torchqn.curve_fit(*arguments), *arguments)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": ([0, 0], [3.8, 2])},
        {"bounds": (0.8, np.inf), "maxfev": 500},
        {"loss": "soft_l1", "f_scale": 30, "method": "trf"},
    ],
)
def test_scipy_s_options(options):
    assert_as_scipy(torchqn.curve_fit(saturation, X, Y, **options), saturation, X, Y, **options)


@pytest.mark.parametrize("pack", [np.stack, tuple, lambda rows: tuple(map(torch.tensor, rows))])
def test_several_predictors(pack):
    def plane(x, a, b):
        first, second = x
        return a * first + b * second

    assert_as_scipy(torchqn.curve_fit(plane, pack([X, X**0.5]), Y), plane, (X, X**0.5), Y)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_model_written_for_numpy():
    def rise(x, top, rate):
        return top * (1 - np.exp(-rate * x))

    assert_as_scipy(torchqn.curve_fit(rise, X, Y), rise, X, Y)


def test_a_nan_is_named_or_left_out():
    x, y, sigma = X.copy(), pd.Series(Y.copy()), np.linspace(1, 2, 30)
    x[3], y[7] = np.nan, None
    with pytest.raises(ValueError, match=r"xdata\[3\] is nan.*omit"):
        torchqn.curve_fit(saturation, x, y)
    with pytest.raises(ValueError, match=r"ydata\[7\]"):
        torchqn.curve_fit(saturation, X, y)
    ours = torchqn.curve_fit(saturation, x, y, sigma=sigma, nan_policy="omit")
    x, y, sigma = (np.delete(values, [3, 7]) for values in (X, Y, sigma))
    assert_as_scipy(ours, saturation, x, y, sigma=sigma)


def test_an_array_of_dates_is_not_rounded_to_a_tensor_s_dtype():
    popt, _ = torchqn.curve_fit(
        lambda x, a, b: a * x + b, np.arange(40) + 1.7e9, torch.arange(40.0)
    )
    assert_near(popt[0], 1, 1e-6)


def test_full_output():
    popt, _, details, message, code = torchqn.curve_fit(saturation, X, Y, full_output=True)
    assert_near(details["fvec"], saturation(X, *popt.tolist()) - Y, 1e-12)
    assert details["nfev"] > 2
    assert (message[:9], code) == ("Converged", 1)


def test_an_open_parameter_warns_and_a_failure_raises():
    with pytest.warns(RuntimeWarning, match=r"\[0, 2\]"):
        _, pcov = torchqn.curve_fit(lambda x, a, b, c: saturation(x, a * c, b), X, Y)
    assert pcov.diagonal().isinf().tolist() == [True, False, True]
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        torchqn.curve_fit(saturation, X, Y, maxfev=1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((lambda x, *p: x, X, Y), ValueError, "Pass p0"),
        ((saturation, X, Y[:, None]), ValueError, "same shape"),
        ((saturation, [], []), ValueError, "empty"),
        ((saturation, X, ["a"] * 30), TypeError, "ydata must be numbers"),
        ((saturation, X, Y, None, np.zeros(30)), ValueError, "sigma must be positive"),
        ((saturation, X, Y, None, None, False, (0, 1)), TypeError, "bounds="),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        torchqn.curve_fit(*arguments)


@pytest.mark.parametrize("bounds", [None, (0, 9)])
def test_a_parameter_that_partly_passes_through_math_has_the_right_error(bounds):
    t = torch.linspace(0.1, 15, 60, dtype=torch.float64)
    y = 4 * t**2 * torch.exp(-t) + 0.03 * torch.randn(60)

    def fit(gamma):
        def model(t, a, k):
            return a * t ** (k - 1) * torch.exp(-t) / gamma(k)

        return torchqn.curve_fit(model, t, y, [7.0, 2.5], bounds=bounds)

    found, expected = fit(lambda k: math.gamma(k.item())), fit(lambda k: k.lgamma().exp())
    for ours, theirs in zip(found, expected, strict=True):
        assert_near(ours / theirs, 1, 1e-5)


@pytest.mark.parametrize(
    "factor",
    [
        lambda lib, shift, width: 1 / lib.sqrt(width * width),
        lambda lib, shift, width: lib.exp(lib.lgamma(1 + width)),
        lambda lib, shift, width: lib.exp(-0.1 * shift),
    ],
)
@pytest.mark.parametrize(
    ("dtype", "origin", "unit"), [(torch.float32, 6563, 1), (torch.float64, 1.7e9, 0.01)]
)
def test_a_factor_hidden_from_autograd_is_found_beside_a_large_origin(factor, dtype, origin, unit):
    def peak(x, height, centre, width, lib=math):
        shape = torch.exp(-(((x - centre) / width) ** 2))
        return height * shape * factor(lib, (centre - origin) / unit, width / unit)

    x = origin + unit * torch.linspace(-5, 5, 60, dtype=dtype)
    y = peak(x, 3, origin + 0.2 * unit, unit) + 0.03 * torch.randn(60)
    hidden, seen = (
        torchqn.curve_fit(partial(peak, lib=lib), x, y, [2.5, origin, 1.2 * unit])[1].diag().sqrt()
        for lib in (math, torch)
    )
    assert_near(hidden / seen, 1, 0.02)
