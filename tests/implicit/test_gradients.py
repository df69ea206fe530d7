"""`differentiable=True`, against differences and closed forms."""

import gc
from functools import partial

import pytest
import torch
from torch.autograd import gradcheck

import torchqn
from benchmarks.counting import MemoryTracker
from tests.helpers import assert_near, parameter, rosenbrock, vector
from torchqn.core import vectors as space

minimize, root, least_squares, minimize_batch, least_squares_batch = (
    partial(getattr(torchqn, name), differentiable=True)
    for name in ("minimize", "root", "least_squares", "minimize_batch", "least_squares_batch")
)
T = torch.linspace(0, 2, 7, dtype=torch.float64)
ROUGH = {"eps": 1e-4, "atol": 1e-3, "rtol": 1e-3}  # differences magnify the solver's last digits


def decay(p, y):
    """Far from an exact fit, where JᵀJ is not the Hessian."""
    return p[..., :1] * torch.exp(-p[..., 1:] * T) - y


def noisy(*shape):
    return (2 * torch.exp(-T) + 0.4 * torch.randn(*shape, 7, dtype=torch.float64)).requires_grad_()


def squares(p, y):
    return decay(p, y).square().sum(dim=-1)


def lasso(x, target):
    return (x - target).square().sum() / 2 + x.abs().sum()


SOLVERS = {
    "minimize": lambda y, **o: minimize(squares, vector(2, 1), args=y, **o),
    "closed over": lambda y, **o: minimize(lambda p: squares(p, y), vector(2, 1), "lbfgs", **o),
    "least_squares": lambda y, **o: least_squares(decay, vector(2, 1), args=y, **o),
    "huber": lambda y, **o: least_squares(
        decay, vector(2, 1), args=y, loss="huber", f_scale=0.3, **o
    ),
}
BATCHES = {
    "minimize_batch": lambda y, **o: minimize_batch(
        squares, y.new_ones(len(y), 2), batch_args=y, **o
    ),
    "least_squares_batch": lambda y, **o: least_squares_batch(
        decay, y.new_ones(len(y), 2), batch_args=y, **o
    ),
    "args": lambda y, **o: least_squares_batch(decay, y.new_ones(len(y), 2), args=y, **o),
}


@pytest.mark.parametrize("name", [*SOLVERS, *BATCHES])
def test_the_gradient_is_that_of_differences(name):
    y = noisy() if name in SOLVERS else noisy(2)
    assert gradcheck(lambda y: {**SOLVERS, **BATCHES}[name](y).x, y, **ROUGH)


@pytest.mark.parametrize(
    "name", ["minimize", "least_squares", "minimize_batch", "least_squares_batch"]
)
def test_a_variable_on_a_bound_moves_only_with_it(name):
    y, upper = noisy() if name in SOLVERS else noisy(2), parameter(9, 0.1)

    def solve(y, upper):
        return {**SOLVERS, **BATCHES}[name](y, bounds=(None, upper)).x

    assert (solve(y, upper)[..., 1] == 0.1).all()
    assert gradcheck(solve, (y, upper), **ROUGH)


@pytest.mark.parametrize("method", ["newton", "broyden1"])
def test_roots(method):
    def solve(theta):
        return root(lambda p: [p @ p - theta[0], p[0] - theta[1] * p[1] ** 3], [1.0, 1], method).x

    assert gradcheck(solve, parameter(2, 0.7))


def test_a_complex_root_and_a_consistent_tall_system():
    c = torch.tensor([2 + 1j], dtype=torch.complex128, requires_grad=True)
    assert gradcheck(lambda c: root(lambda z: z * z - c, torch.ones_like(c)).x, c)
    assert gradcheck(lambda c: root(lambda x: [x - c, x.exp() - c.exp()], [0.0]).x, parameter(0.4))


@pytest.mark.parametrize("n", [6, 1200], ids=["direct", "products"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-2)])
def test_ridge_regression(n, dtype, tolerance):
    matrix, u = torch.randn(40, n, dtype=dtype) / n**0.5, torch.randn(n, dtype=dtype)
    y, penalties = torch.randn(40, dtype=dtype), torch.rand(n, dtype=dtype) + 0.1
    given = y.requires_grad_(), penalties.requires_grad_()
    found = minimize(lambda w: (matrix @ w - y).square().sum() + penalties @ w**2, u, "lbfgs").x
    assert y.grad is penalties.grad is None
    exact = torch.linalg.solve(matrix.T @ matrix + penalties.diag(), matrix.T @ y)
    for ours, theirs in zip(
        *(torch.autograd.grad(w @ u, given) for w in (found, exact)), strict=True
    ):
        assert_near(ours, theirs, tolerance * theirs.abs().max())


def test_a_module_s_parameters_on_each_device(device):
    layer, inputs = torch.nn.Linear(2, 3).to(device), torch.randn(2).to(device)
    x = minimize(lambda x: (x - layer(inputs)).cosh().sum(), torch.zeros(3, device=device)).x
    x.sum().backward()
    assert_near(layer.weight.grad, inputs.expand(3, 2), 1e-4)


def test_variables_in_unlike_units_in_float32():
    target, units = torch.ones(2, requires_grad=True), torch.tensor([1e-5, 1e5])
    x = least_squares(lambda x: [x / units - target, (x / units).sum() - 2], units / 2).x
    (x / units)[0].backward()
    assert_near(target.grad, [2 / 3, -1 / 3], 1e-4)


def test_memory_does_not_grow_with_the_iterations():
    def held(start):
        with MemoryTracker() as tracker:
            result = minimize(lambda x: rosenbrock(x - shift), start, "lbfgs")
            gc.collect()
        return result.n_iter, tracker.alive

    shift = parameter(*[0] * 8)
    (few, small), (many, large) = held(shift.detach() + 1.0001), held(shift.detach() - 3)
    assert many > few
    assert large == small


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (
            lambda c: minimize(lambda x: rosenbrock(x - c), [-1.2, 1], max_iter=2),
            "did not converge",
        ),
        (lambda c: root(lambda x: x * x + c, [1.0]), "No root"),
        (lambda c: minimize(lambda x: (x.sum() - c).square().sum(), [0.0, 0]), "singular"),
        (
            lambda c: minimize(lambda x: (x.sum() - c).square().sum(), torch.zeros(1500), "lbfgs"),
            "singular",
        ),
        (lambda c: least_squares(lambda x: x[0] * x[1] * T - c * T.sin(), [1.0, 2]), "singular"),
        (lambda c: minimize(lambda x: ((x - c) ** 4).sum(), [0.0]), "singular"),
        (lambda c: minimize(lambda x: ((x - c) ** 20).sum(), c.detach()), "singular"),
        (lambda c: root(lambda x: x.exp() - c * vector(0.04, 2), [0.0, 0], tolerance=0.1), "far"),
        (lambda c: root(lambda x: (x - c) ** 3, [0.0]), "singular"),
        (lambda c: root(lambda x: x.sum() - c, [0.0, 0]), "singular"),
        (lambda c: minimize(lambda x: ((x - c) ** 2 + 5 * (x - 0.1).abs()).sum(), [2.0]), "kink"),
        (
            lambda c: minimize(
                lasso, torch.ones(2), args=c * vector(3, 0.2), tolerance_change=1e-4
            ),
            "kink",
        ),
        (lambda c: minimize(lasso, torch.ones(2), args=(c * vector(3e3, 0.2)).float()), "kink"),
        (lambda c: minimize(lambda x: ((x * x - c) ** 2).sum(), 1e-9, tolerance_grad=1), "down"),
    ],
)
def test_no_wrong_gradient_is_given_in_silence(solve, message):
    c = parameter(1.3)
    x = solve(c).x
    with pytest.raises(RuntimeError, match=message):
        torch.autograd.grad(x.sum() + c, c)


KINKS = {
    "abs": lambda x: x.abs(),
    "relu": lambda x: x.relu(),
    "relu of the opposite": lambda x: (-x).relu(),
    "between variables": lambda x: (x - x.roll(1)).abs(),
}


@pytest.mark.parametrize("kink", KINKS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("place", "constant"), [(0.0, 0), (0.0, 1e5), (1e3, 7)])
def test_a_kink_with_a_slope_of_zero_is_refused(kink, dtype, place, constant):
    c = torch.full((3,), place, dtype=dtype, requires_grad=True)

    def loss(x):
        return ((x - c) ** 2 + 0.3 * KINKS[kink](x - place)).sum() + constant

    result = minimize(loss, c.detach())
    assert result.success
    with pytest.raises(RuntimeError, match="kink"):
        result.x.sum().backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("place", [0, 1e-6, 1, 1e4])
def test_an_exact_smooth_minimum_is_no_kink(dtype, place):
    c = torch.full((3,), place, dtype=dtype, requires_grad=True)
    huber = partial(torch.nn.functional.huber_loss, reduction="sum")
    minimize(lambda x: huber(x + 1, c + 1), c.detach()).x.sum().backward()
    assert_near(c.grad, 1, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3.0, 300.0, 3e4])
def test_a_coefficient_that_a_lasso_holds_at_zero_is_refused_beside_large_ones(size):
    data = torch.randn(8, 100, 3)
    y = (data @ torch.tensor([size, size, 0]) + 0.1 * torch.randn(8, 100)).requires_grad_()

    def losses(w, data, y):
        return ((data @ w[:, :, None])[:, :, 0] - y).square().sum(dim=1) + 40 * w.abs().sum(dim=1)

    x = minimize_batch(losses, torch.zeros(8, 3), batch_args=(data, y)).x
    for row in x:
        with pytest.raises(RuntimeError, match=r"kink|did not converge"):
            row[2].backward(retain_graph=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_is_not_taken_for_a_kink(dtype):
    """exp(x) − ax has its minimum at log a. With these constants the loss there is rounding."""
    a = (1 + 0.01 * torch.randn(2000, 1, dtype=dtype)).requires_grad_()
    fits = minimize_batch(
        lambda x, a: (x.exp() - a * x + (a * a.log() - a))[:, 0], torch.ones_like(a), batch_args=a
    )
    fits.x[fits.success].sum().backward()
    assert fits.success.sum() > 1800
    assert_near((a.grad * a)[fits.success], 1, 1e-3)


@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_a_squared_modulus_has_its_curvature_at_zero(unit):
    a = parameter(1, 0)

    def loss(x):
        return ((x - a * unit).abs().square() + x.abs().square()).sum()

    (minimize(loss, a.detach() * 0 * unit).x / unit).real.sum().backward()
    assert_near(a.grad, 0.5, 1e-9)


@pytest.mark.parametrize("square", [lambda v: v.abs().square().sum(), lambda v: v.norm() ** 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_residual_that_rounds_to_zero_has_its_curvature(square, dtype):
    a = torch.full((2,), 100.0, dtype=dtype, requires_grad=True)
    minimize(lambda x: square(x + 100 - a) + x @ x, 0 * a.detach()).x.sum().backward()
    assert_near(a.grad, 0.5, 1e-6)


@pytest.mark.parametrize("large", [1e2, 1e4, 1e6])
def test_a_large_variable_hides_no_kink_and_disturbs_no_zero(large):
    a = torch.tensor([large, 0.005], requires_grad=True)
    x = minimize(lambda x: (x - a).square().sum() / 2 + 0.01 * x.abs().sum(), 0.9 * a.detach()).x
    with pytest.raises(RuntimeError, match=r"kink|did not converge"):
        x[1].backward()

    b = torch.ones((), requires_grad=True)
    root(lambda x: [x[0] - large, (1e3 * x[1]).exp() - b], torch.tensor([large, 0])).x[1].backward()
    assert_near(b.grad, 1e-3, 1e-8)


@pytest.mark.parametrize("power", [3, 4, 5, 6, 8, 12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_flat_minimum_at_zero_is_singular(power, dtype):
    c = torch.zeros(1, dtype=dtype, requires_grad=True)
    with pytest.raises(RuntimeError, match="singular"):
        minimize(lambda x: (x - c).abs().pow(power).sum(), c.detach()).x.backward()


def test_a_maximum():
    a, upper = parameter(1, 3), parameter(9, 1)
    bounds = vector(-9, 1), upper
    x = minimize(lambda x: -(x - a).square().sum(), [0.0, 0], maximize=True, bounds=bounds).x
    x.sum().backward()
    assert_near(torch.stack([a.grad, upper.grad]), torch.eye(2), 1e-12)


def test_a_linear_loss_follows_its_bound():
    lower = parameter(0)
    minimize(torch.sum, [1.0, 1], bounds=(lower, None)).x.sum().backward()
    assert lower.grad == 2


def test_a_root_of_a_function_that_solves():
    a = parameter(1, 2)
    root(lambda p: root(lambda x: 2 * x - p, [0.0, 0]).x - a, [0.0, 0]).x.sum().backward()
    assert_near(a.grad, 2, 1e-9)


def test_bounds_may_be_lists_with_tensors_among_them():
    y, upper = noisy(), parameter(0.1)[0]
    x = SOLVERS["least_squares"](y, bounds=(0, [9, upper])).x
    assert torch.autograd.grad(x[1], upper) == (1,)
    with pytest.raises(ValueError, match="a number or a tensor"):
        SOLVERS["minimize"](y, bounds=(0, [9, upper]))
    with pytest.raises(ValueError, match="a number or a tensor"):
        SOLVERS["least_squares"](y, bounds=(0, [None, upper]))


@pytest.mark.parametrize("twice", [False, True])
def test_a_custom_function_needs_a_second_derivative(twice):
    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x.exp()

        @staticmethod
        def backward(context, seed):
            (x,) = context.saved_tensors
            return seed * (x if twice else x.detach()).exp()

    def solve(c):
        return minimize(lambda x: (Exp.apply(x) + (x - c) ** 2).sum(), [0.0]).x

    if twice:
        assert gradcheck(solve, parameter(1.0), **ROUGH)
    else:
        with pytest.raises(RuntimeError, match="second derivatives"):
            solve(parameter(1.0))


def test_of_two_equal_bounds_the_one_that_holds_gets_the_gradient():
    lower, upper = parameter(1, 1), parameter(1, 1)
    x = minimize(lambda x: (x - vector(3, -3)).square().sum(), [0.0, 0], bounds=(lower, upper)).x
    x.sum().backward()
    assert (lower.grad.tolist(), upper.grad.tolist()) == ([0, 1], [1, 0])


def test_one_solution_may_feed_another_and_have_many_variables_in_unlike_units():
    target, weights = torch.randn(1100).requires_grad_(), torch.ones(1100)
    weights[0] = 1e7
    first = minimize(lambda x: weights @ (x - target) ** 2, torch.zeros(1100), "lbfgs").x
    minimize(lambda x: (x - first[:2]).cosh().sum(), torch.zeros(2)).x.sum().backward()
    assert_near(target.grad, torch.arange(1100) < 2, 1e-3)


@pytest.mark.parametrize("shift", [100, 200, 300])
def test_a_stiff_variables_gradient_does_not_depend_on_the_random_probes(shift, monkeypatch):
    uniform = space._uniform
    monkeypatch.setattr(space, "_uniform", lambda n, seed, place: uniform(n, seed + shift, place))
    target = torch.randn(1100).requires_grad_()
    weights = torch.ones(1100)
    weights[0] = 1e7
    x = minimize(lambda x: weights @ (x - target) ** 2, torch.zeros(1100), "lbfgs").x
    x[:2].sum().backward()
    assert_near(target.grad, torch.arange(1100) < 2, 1e-3)


@pytest.mark.parametrize("name", ["minimize_batch", "least_squares_batch"])
def test_in_a_batch_only_a_row_that_a_gradient_reaches_can_raise(name):
    y, scale = noisy(3).detach(), parameter(1)
    y[1] = torch.nan
    fits = BATCHES[name](y.requires_grad_())
    with pytest.raises(RuntimeError, match="row 1"):
        fits.x.sum().backward(retain_graph=True)
    fits.x[fits.success].sum().backward()
    assert y.grad.isfinite().all()
    assert y.grad.any(dim=1).tolist() == [True, False, True]

    weights = vector(1, 0, 1)[:, None]
    flat = minimize_batch(
        lambda x, w: (w * (x - scale) ** 2).sum(dim=1), weights * 0, batch_args=weights
    )
    with pytest.raises(RuntimeError, match="singular"):
        flat.x.sum().backward(retain_graph=True)
    flat.x[::2].sum().backward()
    assert_near(scale.grad, 2, 1e-12)


def test_second_derivatives_are_refused_and_no_grad_is_respected():
    c = parameter(2)
    x = root(lambda x: x * x - c, [1.0]).x
    with pytest.raises(RuntimeError, match="only a first derivative"):
        torch.autograd.grad(x.sum(), c, create_graph=True)
    with torch.no_grad():
        assert not root(lambda x: x * x - c, [1.0]).x.requires_grad
    assert not torchqn.root(lambda x: x * x - c, [1.0]).x.requires_grad


@pytest.mark.parametrize("method", ["newton", "krylov"])
def test_a_gradient_that_is_not_finite_is_passed_on(method):
    a = parameter(1.0, 2.0)
    x = torchqn.root(lambda x: x + x**3 - a, torch.zeros(2).double(), method, differentiable=True).x
    x.backward(vector(1, torch.nan))
    assert a.grad.isnan().any()
