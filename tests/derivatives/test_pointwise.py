"""The Jacobian in one pass, against autograd's own; and the gaps that autograd leaves."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.nn import functional

import torchqn
from tests.helpers import assert_near, vector
from torchqn.derivatives.autograd import Graph

T = torch.linspace(0.1, 0.9, 12, dtype=torch.float64)
UNARY = """abs acos asin asinh atan atanh cos cosh digamma erf erfc erfinv exp exp2 expm1 i0 lgamma
log log10 log1p log2 logit neg reciprocal relu rsqrt sigmoid sin sinc sinh sqrt square tan tanh"""
BINARY = "add atan2 div hypot logaddexp maximum minimum mul pow remainder sub xlogy"
OTHERS = [
    functional.softplus,
    functional.gelu,
    functional.silu,
    torch.special.erfcx,
    torch.Tensor.float,
]
POINTWISE = {
    "a normalisation": lambda a, b: b * (a * T).exp() / (a * T).exp().sum(),
    "a branch": lambda a, b: torch.where(a < T, b * T, a.clamp(max=T)),
    "a complex number": lambda a, b: (a / (T - 1j * b)).abs(),
    "an image": lambda a, b: (a * T[:3, None] + (b * T[:4]).exp()).flatten(-2) * b,
    "in place": lambda a, b: (a * T).add_(b).mul_(3),
    "an unused parameter": lambda a, _: a.expand(12),
    "other tensors' graphs": lambda a, b: a * T.clone().requires_grad_().cumsum(0) + b,
}
MIXING = {
    "a running sum": lambda a, b: (a * T).cumsum(0) + b,
    "one that is switched off": lambda a, b: a * T + 0 * (b * T).cumsum(0),
    "a flip": lambda a, b: (a * T).flip(0) + b,
    "a reshape before a broadcast": lambda a, b: ((a * T[:3]).view(3, 1) + b * T[:4]).flatten(),
}


def assert_is_autograd_s(model):
    x = vector(0.43, 0.31)[None].requires_grad_()
    expected = torch.autograd.functional.jacobian(lambda p: model(*p).double(), x[0])
    graph = Graph(model(*x[0])[None].double(), [x])
    with torch.no_grad():
        assert_near(graph.by_points().matrix[0], expected, 1e-6)


@pytest.mark.parametrize("function", [*(getattr(torch, name) for name in UNARY.split()), *OTHERS])
def test_a_function_of_a_parameter_or_of_a_curve(function):
    assert_is_autograd_s(lambda a, b: function(a) * function(b * T))


@pytest.mark.parametrize("function", [getattr(torch, name) for name in BINARY.split()])
def test_a_function_of_two_in_any_shapes(function):
    assert_is_autograd_s(lambda a, b: function(a, b) * function(a, T) + function(b * T, a))


@pytest.mark.parametrize("model", POINTWISE.values(), ids=POINTWISE)
def test_other_models(model):
    assert_is_autograd_s(model)


def test_a_curve_that_is_divided_by_its_own_sum_keeps_autograd():
    model = POINTWISE["a normalisation"]
    popt, _, details, *_ = torchqn.curve_fit(
        lambda _, a, b: model(a, b), T, model(2, 3), full_output=True
    )
    assert_near(popt, [2, 3], 1e-12)
    assert details["nfev"] < 25


@pytest.mark.parametrize("model", MIXING.values(), ids=MIXING)
def test_one_that_mixes_the_points_is_refused_and_fitted_another_way(model):
    with pytest.raises(NotImplementedError):
        assert_is_autograd_s(model)
    y = model(*vector(0.5, 2))
    assert_near(torchqn.least_squares(lambda p: model(*p) - y, [1.0, 1]).fun, 0, 1e-12)


def test_numbers_that_depend_on_several_variables_in_each_row():
    x = torch.rand(3, 4, dtype=torch.float64, requires_grad=True)
    graph = Graph(x.softmax(dim=1)[:, :1] * (x.norm(dim=1, keepdim=True) * T).sin(), [x])
    with torch.no_grad():
        assert_near(graph.by_points().matrix, graph.by_rows(), 1e-14)


DOSE, FAR = np.r_[0, np.logspace(-2, 2, 9)], np.r_[-5000, np.linspace(-3, 3, 9)]
GAPS = {
    "a dose of zero": (DOSE, lambda _, x, a, half, p: a / (1 + (x / half) ** p)),
    "a root of zero": (DOSE, lambda lib, x, a, b, k: a * lib.exp(-lib.sqrt(k * x)) + b),
    "an overflow": (FAR, lambda lib, x, a, c, w: a / (1 + lib.exp((c - x) / w))),
    "its square": (FAR, lambda lib, x, a, c, w: a / (1 + lib.exp((c - x) / w)) ** 2),
}


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(("x", "model"), GAPS.values(), ids=GAPS)
def test_a_point_at_which_autograd_gives_nan_spoils_nothing(x, model):
    y = model(np, x, 3, 0.8, 0.7) + 0.03 * np.cos(np.arange(10) ** 2)

    def by_scipy(y):
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
        return scipy.optimize.least_squares(lambda p: model(np, x, *p) - y, [3, 1, 1], **tight)

    data, right = torch.tensor(y, requires_grad=True), by_scipy(y)
    fit = torchqn.least_squares(
        lambda p: model(torch, torch.tensor(x), *p) - data, [2.0, 1, 1], differentiable=True
    )
    assert_near(fit.x, right.x, 1e-7)
    assert_near(fit.covariance, np.linalg.inv(right.jac.T @ right.jac) * 2 * right.cost / 7, 1e-9)
    assert fit.n_eval <= 7 * (fit.n_iter + 2)  # the amplitude's column stays autograd's
    fit.x[2].backward()
    slopes = [(by_scipy(y + e).x[2] - by_scipy(y - e).x[2]) / 2e-3 for e in 1e-3 * np.eye(10)]
    assert_near(data.grad, slopes, 1e-4)


@pytest.mark.parametrize("height", [0.0, 1.0])
def test_only_the_column_that_autograd_misses_is_taken_by_differences(height):
    y, seen = 3 * (-2 * T).exp() + T.sin(), []

    def misfit(p):
        seen.append((p.detach(), p.requires_grad))
        return p[0] * (-p[1].detach() * T).exp() + p[2] * T.sin() - y

    assert_near(torchqn.least_squares(misfit, [height, 1, 0]).x, [3, 2, 1], 1e-9)
    last = max(place for place, (_, traced) in enumerate(seen) if traced)
    moved = torch.stack([x != seen[last][0] for x, _ in seen[last + 1 : last + 3]])
    assert moved.tolist() == [[False, True, False]] * 2
