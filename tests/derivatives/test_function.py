"""The problem interface: each derivative against a closed form, and the policy for errors."""

import numpy as np
import pytest
import torch

import torchqn
from tests.helpers import assert_near, closure_of, parameter, vector
from torchqn.core.bounds import Box
from torchqn.derivatives.autograd import Graph
from torchqn.derivatives.differences import Differences
from torchqn.derivatives.given import OneFunction

A = torch.linspace(-1, 2, 15, dtype=torch.float64).view(5, 3).pow(3).cos()
X, V, U = (torch.linspace(0.3, 1, n, dtype=torch.float64).view(2, -1).sin() for n in (6, 6, 10))
V = V.flip(1) - 0.5


def curve(x):
    return (x @ A.T).exp()


JACOBIAN = curve(X)[:, :, None] * A


def by_graph(function, x):
    leaf = x.clone().requires_grad_()
    return Graph(function(leaf), [leaf])


def by_differences(function, x, box=None):
    return Differences(lambda x, _: function(x), x, function(x), torch.finfo(x.dtype).eps, box)


def push_forward(at, v):
    return at.transposed().pull_back(v) if isinstance(at, Graph) else at.push_forward(v)


both_ways = pytest.mark.parametrize("linearise", [by_graph, by_differences])


@both_ways
def test_products_with_the_jacobian(linearise):
    assert_near(push_forward(linearise(curve, X), V), (JACOBIAN @ V[:, :, None])[:, :, 0], 1e-8)
    assert_near(by_graph(curve, X).pull_back(U), (U[:, None] @ JACOBIAN)[:, 0], 1e-8)


@both_ways
def test_products_with_the_hessian(linearise):
    hessian = A.T @ JACOBIAN  # of the sum of the curve's values
    product = push_forward(linearise(lambda x: curve(x) @ A, X), V)
    assert_near(product, (hessian @ V[:, :, None])[:, :, 0], 1e-8)


def test_the_whole_jacobian():
    assert_near(by_graph(curve, X).by_rows(), JACOBIAN, 1e-14)
    assert_near(by_graph(curve, X).by_columns(check=True), JACOBIAN, 1e-14)
    assert_near(by_differences(curve, X).matrix(), JACOBIAN, 1e-8)


def test_differences_keep_their_order_on_a_bound_and_at_a_domain_s_edge():
    def guarded(x):
        assert (x >= X).all()
        return curve(x)

    assert_near(by_differences(guarded, X, Box(X, X + 1, X, X + 1)).matrix(), JACOBIAN, 1e-8)
    assert_near(
        by_differences(lambda x: curve(x) + 0 * (X - x).sqrt().sum(), X).matrix(), JACOBIAN, 1e-8
    )


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (0, 1e-20), (0, 1e20), (1e5, 1), (-1, 1)])
def test_a_difference_suits_the_variable_s_origin_and_unit(origin, unit):
    x = vector(1, origin + unit)[None]
    matrix = by_differences(lambda x: x[:, :1] * ((x[:, 1:] - origin) / unit).sin(), x).matrix()
    assert_near(matrix * vector(1, unit), [np.sin(1), np.cos(1)], 1e-6)


def test_a_function_for_numpy_has_the_same_derivatives():
    function = OneFunction(lambda x: np.exp(A.numpy() @ x.numpy()), X[0])
    values = function.values(function.x0, function.rows)
    assert_near(function.jacobian(function.x0, function.rows, values), JACOBIAN[0], 1e-8)
    _, gradient = function.pull_back(function.x0, function.rows, lambda _: U[:1])
    assert_near(gradient, U[0] @ JACOBIAN[0], 1e-8)


def raising_at_order(order, error):
    """The identity, whose derivative of this order raises."""

    class Link(torch.autograd.Function):
        forward = staticmethod(lambda _, x: x.clone())

        @staticmethod
        def backward(_, seed):
            if order == 1:
                raise error
            return raising_at_order(order - 1, error)(seed)

    return Link.apply


def by_newton(link):
    x = parameter(1, 3)
    torchqn.Newton([x]).solve(
        lambda: (loss := link(x).cosh().sum()).backward(retain_graph=True) or loss
    )


def through_a_solution(link):
    a = parameter(1, 3)
    result = torchqn.minimize(
        lambda x: link((x - a).cosh()).exp().sum(), vector(0, 0), differentiable=True
    )
    result.x.sum().backward()


OUT_OF_MEMORY = [
    torch.OutOfMemoryError("full"),
    RuntimeError("DefaultCPUAllocator: can't allocate memory"),
]


@pytest.mark.parametrize("error", OUT_OF_MEMORY, ids=["cuda", "cpu"])
@pytest.mark.parametrize(
    ("order", "solve"),
    [
        (1, lambda link: torchqn.root(lambda x: link(x) ** 3 - 8, vector(1, 1))),
        (1, lambda link: torchqn.least_squares(lambda x: link(x) ** 3 - 8, vector(1, 1))),
        (2, lambda link: torchqn.least_squares(lambda x: link(x - vector(1, 2)), vector(0))),
        (2, by_newton),
        (2, through_a_solution),
        (3, through_a_solution),
    ],
)
def test_running_out_of_memory_is_never_taken_for_a_missing_derivative(order, solve, error):
    with pytest.raises(type(error), match=str(error)):
        solve(raising_at_order(order, error))


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_an_error_at_a_probe_costs_no_result(method):
    class NanError(RuntimeError):
        pass

    def loss(x):
        if iterations == last and not torch.equal(x, end):
            raise NanError
        return (x - 1).cosh().sum()

    def count(_):
        nonlocal iterations
        iterations += 1

    iterations, last = 0, None
    plain = torchqn.minimize(loss, vector(0, 3), method)
    last, end = plain.n_iter, plain.x
    result = torchqn.minimize(loss, vector(0, 3), method, callback=count, max_iter=last + 1)
    assert torch.equal(result.x, end)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("solve", [torchqn.least_squares, torchqn.root])
def test_a_compiled_function_keeps_autograd(solve):
    torch.compiler.reset()
    fun = torch.compile(lambda x: curve(x) - curve(X[0]), backend="aot_eager")
    result = solve(fun, X[1])
    assert_near(result.x, X[0], 1e-9)
    assert result.n_eval <= solve(lambda x: curve(x) - curve(X[0]), X[1]).n_eval + 3


def test_differences_for_a_torch_function_are_announced():
    torch.compiler.reset()
    t = torch.linspace(0, 1, 300, dtype=torch.float64)
    fun = torch.compile(lambda p: (p * t).exp() - (2 * t).exp(), backend="aot_eager")
    with pytest.warns(RuntimeWarning, match="without torch.compile"):
        assert_near(torchqn.least_squares(fun, vector(1)).x, 2, 1e-9)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev, torch.func.vmap])
@pytest.mark.parametrize("solve", [torchqn.minimize, torchqn.least_squares, torchqn.root])
def test_torch_func_is_refused_with_the_cure(transform, solve):
    def solution(a):
        return solve(
            lambda x: (x - a).sinh().square().sum(), vector(0), differentiable=True
        ).x.sum()

    with pytest.raises(RuntimeError, match=r"torch\.autograd\.grad"):
        transform(solution)(vector(1))


def test_every_call_is_counted(device):
    x, calls = torch.zeros(3, device=device, requires_grad=True), []
    unused = torch.zeros(2, device=device, requires_grad=True)
    x.grad, unused.grad = torch.ones_like(x), torch.ones_like(unused)
    optimizer = torchqn.LBFGS([x, unused], max_eval=6)
    optimizer.step(closure_of(lambda: calls.append(1) or ((x - 5) ** 4).sum()))
    assert optimizer.result.n_eval == optimizer.state[x]["func_evals"] == len(calls) == 6
