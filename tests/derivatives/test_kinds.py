"""A function gets what it was written for."""

import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.integrate import odeint

import torchqn

T = np.linspace(0.1, 5, 30)
NOISE = np.random.default_rng(0).normal(0, 0.01, 30)
pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning", "error::UserWarning")


def _accumulated(x, a, b):
    total = np.zeros_like(x)
    total += a * x
    return total + b


def _tripled(x, a, b):
    rate = fast = a + 1
    fast *= 3
    return rate * x + fast * x * x + b


MODELS = {
    "ufunc": lambda x, a, b: a * np.exp(-x / b),
    "ufunc of the data alone": lambda x, a, b: a * np.sin(x) + b,
    "std": lambda x, a, b: a * (x - x.mean()) / x.std() + b,
    "reversed": lambda x, a, b: a * x[::-1] + b,
    "repeat": lambda x, a, b: a * x[:15].repeat(2) + b,
    "math": lambda x, a, b: math.sqrt(a) * a * x + b,
    "list": lambda x, a, b: [a * math.exp(-each / b) for each in x],
    "accumulated": _accumulated,
    "std after a power": lambda x, a, b: a * x**2 / x.std() + b,
    "math after a power": lambda x, a, b: a**2 * x + math.log(a) * x + b,
    "mask times a float": lambda x, a, b: a * (x + (x > 2) * 1700003000.0 - (x > 2) * 1.7e9) + b,
    "another name for a sum": _tripled,
    "odeint": lambda x, a, b: odeint(lambda u, t: -u / b, a, x)[:, 0],
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_model_means_what_it_means_to_scipy(model):
    y = model(T, 3.0, 2.0) + NOISE
    found, expected = (lib.curve_fit(model, T, y) for lib in (torchqn, scipy.optimize))
    assert np.allclose(found[0], expected[0], rtol=1e-5)
    assert np.allclose(found[1].diagonal(), expected[1].diagonal(), rtol=1e-3)


@pytest.mark.parametrize("name", ["ufunc", "std", "math", "accumulated"])
def test_so_it_does_in_a_batch(name):
    truth = np.array([[3.0, 2], [2, 1], [1, 3], [2, 2]])
    curves = np.stack([MODELS[name](T, *row) for row in truth])
    assert np.allclose(torchqn.curve_fit_batch(MODELS[name], T, curves).x, truth)


def test_numpy_beside_tensors_on_a_device(device):
    x, y = (torch.tensor(each).float().to(device) for each in (T, 3 * np.exp(-T / 2)))
    popt, _ = torchqn.curve_fit(MODELS["ufunc"], x, y)
    assert (popt.dtype, popt.device) == (x.dtype, x.device)
    assert np.allclose(popt.cpu(), [3, 2])
    found = torchqn.minimize(scipy.optimize.rosen, torch.zeros(3).to(device))
    assert np.allclose(found.x.cpu(), 1, atol=1e-4)


@pytest.mark.parametrize("solve", [torchqn.minimize, torchqn.least_squares, torchqn.root])
def test_a_function_that_autograd_follows_sees_only_tensors(solve):
    seen = []

    def fun(x):
        seen.append(type(x))
        values = x**3 - 8
        return (values**2).sum() if solve is torchqn.minimize else values

    found = solve(fun, np.full(3, 3.0))
    assert (set(seen), len(seen)) == ({torch.Tensor}, found.nfev)
    assert np.allclose(found.x, 2)


def test_logging_the_loss_does_not_cost_autograd():
    log = []

    def fun(x):
        loss = ((x - 1) ** 2).sum()
        log.append(float(loss.item()))
        return loss

    assert torchqn.minimize(fun, np.zeros(500)).nfev < 20


@pytest.mark.parametrize("solve", [torchqn.minimize, torchqn.least_squares, torchqn.root])
def test_every_call_of_a_numpy_function_counts(solve):
    calls, seen = [], []

    def fun(x):
        calls.append(1)
        values = np.exp(x) - np.array([2, 3])
        return values @ values if solve is torchqn.minimize else values

    found = solve(fun, [0, 0], callback=lambda x: seen.append(x.copy()))
    assert (found.success, found.nfev, len(seen)) == (True, len(calls), found.nit)
    assert np.allclose(found.x, np.log([2, 3]), atol=1e-9)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.exp(x.numpy()) - 2,
        lambda x: np.exp(x.detach().cpu().numpy()) - 2,
        lambda x: torch.stack([torch.exp(x[0]) * math.exp(x[0].item()) - 4]),
    ],
)
def test_a_mixture_keeps_its_tensors(fun):
    assert torchqn.least_squares(fun, [0.0]).x.item() == pytest.approx(math.log(2))


def test_with_tensors_among_the_inputs_std_is_torchs():
    t = torch.tensor(T)
    popt, _ = torchqn.curve_fit(MODELS["std"], t, MODELS["std"](t, 3, 2))
    assert np.allclose(popt, [3, 2])


def test_the_error_is_that_of_the_functions_own_kind():
    with pytest.raises(ValueError, match="could not be broadcast"):
        torchqn.minimize(lambda x: np.sum(np.exp(x[::-1]) - T), [0, 0])
    with pytest.raises(RuntimeError, match="size of tensor"):
        torchqn.minimize(lambda x: (torch.exp(x) - torch.ones(3)).sum(), [0, 0])


@pytest.mark.parametrize("lib", [np, torch])
def test_augmented_assignment_is_that_of_floats(lib):
    def model(t, height, rate):
        fast = rate
        fast *= 3
        t -= 0.1
        return height * (lib.exp(-rate * t) + lib.exp(-fast * t))

    t = lib.asarray(T.copy())
    y = 2 * (lib.exp(-0.7 * (t - 0.1)) + lib.exp(-2.1 * (t - 0.1)))
    results = [
        torchqn.curve_fit(model, t, y)[0],
        torchqn.curve_fit_batch(model, t, lib.stack([y] * 4)).x,
        torchqn.least_squares(lambda p: model(t + 0, *p) - y, [1, 1]).x,
        torchqn.least_squares(lambda p: model(t + 0, p[0], p[1]) - y, lib.ones(2) * 1.0).x,
        torchqn.minimize(lambda p: ((model(t + 0, p[0], p[1]) - y) ** 2).sum(), [1, 1]).x,
    ]
    assert all(np.allclose(each, [2, 0.7], rtol=1e-5) for each in results)
    assert np.array_equal(t, T)


@pytest.mark.parametrize(
    ("origin", "unit", "floor"), [(0, 1e-9, 0), (0, 1e9, 0), (2e6, 0.1, 0), (0, 1, 1e3)]
)
@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_a_loss_by_differences_in_any_origin_and_unit(origin, unit, floor, method):
    def loss(x):
        return scipy.optimize.rosen((x - origin) / unit) + floor

    found = torchqn.minimize(loss, origin + unit * np.array([-1.2, 1]), method)
    assert found.success
    assert np.allclose((found.x - origin) / unit, 1, atol=1e-5)


def test_a_variable_without_effect_at_the_start():
    def beale(x):
        return np.sum(([1.5, 2.25, 2.625] - x[0] + x[0] * x[1] ** np.arange(1, 4)) ** 2)

    assert np.allclose(torchqn.minimize(beale, [1, 1]).x, [3, 0.5])


def test_differences_stay_inside_the_bounds_and_the_domain():
    def loss(x):
        assert x[0] >= 0
        return math.sqrt(x[0]) + x[1] - math.log(x[1])

    found = torchqn.minimize(loss, [1, 30], bounds=[(0, None), (None, None)])
    assert found.success
    assert np.allclose(found.x, [0, 1])


@pytest.mark.parametrize("options", [{}, {"diff_step": 0.01}, {"epsfcn": 1e-4}], ids=str)
def test_a_model_that_rounds_its_parameter(options):
    found = torchqn.least_squares(
        lambda p: np.exp(-np.round(p[0], 3) * T) - np.exp(-1.3 * T), [0.5], **options
    )
    assert found.x.item() == pytest.approx(1.3, abs=1e-3)


def test_compile_says_that_numpy_is_not_compiled():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert torchqn.minimize(scipy.optimize.rosen, [0, 0], compile=True).success
    assert ["written for NumPy" in str(each.message) for each in caught] == [True]


@pytest.mark.parametrize("log", [math.log, np.log])
def test_numpy_in_a_branch_that_the_start_does_not_take(log):
    def loss(p):
        return (p[0] - 3) ** 2 + (0.1 * log(p[0]) if p[0] > 1 else 0)

    assert torchqn.minimize(loss, [0]).x.item() == pytest.approx(1.5 + 2.2**0.5)
    found = torchqn.root(lambda p: [p[0] - 3 + (log(p[0]) if p[0] > 1 else 0)], [0])
    assert found.x.item() + math.log(found.x) == pytest.approx(3)


def test_a_constant_residual_or_a_record_of_x_is_no_sign_of_numpy():
    found = torchqn.least_squares(lambda p: [p.std() - 1, p[0] - 1, 0.0], torch.tensor([1.5, 3]))
    assert found.x.tolist() == pytest.approx([1, 1 + 2**0.5])
    found = torchqn.least_squares(lambda p: [p.std().item() - 1, p[0].item() - 1], found.x + 1)
    assert found.x.tolist() == pytest.approx([1, 1 + 2**0.5])
    path = []
    assert (
        torchqn.minimize(lambda x: path.append(x.tolist()) or (x**2 - x).sum(), np.ones(99)).nfev
        < 20
    )


@pytest.mark.parametrize("floor", [0, 1e3])
def test_variables_of_a_huge_unit_that_start_at_zero_are_not_taken_as_unused(floor):
    found = torchqn.minimize(lambda x: scipy.optimize.rosen(x / 1e18) + floor, np.zeros(3))
    assert found.success
    assert np.allclose(found.x / 1e18, 1, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-20, 1e12, 1e30])
def test_a_parameter_of_any_unit_that_starts_at_zero_is_fitted(unit):
    y = 3 * np.exp(-0.7 * T)
    found = torchqn.least_squares(lambda p: p[0] * np.exp(-p[1] / unit * T) - y, [1.0, 0])
    assert found.x[1].item() / unit == pytest.approx(0.7)


def test_a_start_at_an_exact_minimum_needs_no_search_for_steps():
    found = torchqn.minimize(lambda x: np.sum(np.square(x)), np.zeros(5))
    assert found.success
    assert not found.x.any()
    assert found.nfev < 60
