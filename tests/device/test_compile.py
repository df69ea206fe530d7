"""`torch.compile` around the solvers, and inside them."""

import pytest
import torch

import torchqn
from tests.helpers import (
    assert_near,
    closure_of,
    optimizers,
    parameter,
    rosenbrock,
    vector,
)

pytestmark = pytest.mark.xdist_group("compile")


def compiled(function):
    torch.compiler.reset()
    return torch.compile(function, backend="aot_eager")


def train(make, wrap_step=lambda f: f, wrap_closure=lambda f: f, wrap_model=lambda f: f):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    inputs, forward = torch.randn(20, 2), wrap_model(model)
    optimizer = make(model.parameters(), max_iter=3)
    step = wrap_step(optimizer.step)
    closure = wrap_closure(closure_of(lambda: (forward(inputs) - inputs[:, :1].sin()).pow(2).sum()))
    for _ in range(2):
        step(closure)
    return optimizer.result.x


@pytest.mark.slow
@optimizers("LBFGS", "BFGS", "SSBroyden-reduced", "SR1-trust", "Newton")
@pytest.mark.parametrize("part", ["wrap_step", "wrap_closure", "wrap_model"])
def test_compiling_a_part_gives_the_eager_result(make, part):
    assert_near(train(make, **{part: compiled}), train(make), 0 if part == "wrap_step" else 1e-4)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton"])
def test_minimize_takes_a_compiled_function(method):
    result = torchqn.minimize(compiled(rosenbrock), vector(-1.2, 1), method)
    assert result.success
    assert_near(result.x, 1, 1e-6)


def squares(x):
    return (x.exp() - 2).square().sum(dim=-1)


def residuals(x):
    return x.exp() - 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "fun", "method"),
    [
        (torchqn.minimize, lambda x: squares(x).sum(), "bfgs"),
        (torchqn.minimize, lambda x: squares(x).sum(), "newton"),
        *((torchqn.minimize_batch, squares, method) for method in ("bfgs", "lbfgs")),
        (lambda *given: torchqn.least_squares(*given[:2]), residuals, None),
        (lambda *given: torchqn.least_squares_batch(*given[:2]), residuals, None),
        *((torchqn.root, residuals, method) for method in ("newton", "broyden1", "broyden2")),
    ],
)
def test_a_function_is_compiled_inside_or_around(solve, fun, method):
    start = torch.zeros(2, 3, dtype=torch.float64)
    assert_near(solve(compiled(fun), start, method).x.exp(), 2, 1e-7)
    around = compiled(lambda x: solve(fun, x + 0, method).x)
    assert torch.equal(around(start), solve(fun, start, method).x)


@pytest.mark.slow
def test_a_compiled_training_function_may_call_solve():
    x = parameter(-1.2, 1)
    optimizer = torchqn.BFGS([x])
    assert compiled(lambda: optimizer.solve(closure_of(rosenbrock, x)).success)()
    assert_near(x, 1, 1e-7)
