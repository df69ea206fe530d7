"""No run succeeds above its start or on rounding that it has bought, and hopeless ones end soon."""

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, softplus

import torchqn
from benchmarks.problems.large import bratu_on_a_line
from tests.helpers import closure_of
from torchqn import Constraint, Status

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def test_fixed_steps_that_land_on_a_plateau_above_the_start_fail():
    x = torch.tensor([0.3], requires_grad=True)
    optimizer = torchqn.LBFGS([x], lr=100, line_search_fn=None)
    result = optimizer.solve(closure_of(lambda: -(-x * x).exp().sum()))
    assert result.fun > -0.5
    assert result.status is Status.SEARCH_FAILED
    assert "above" in result.message


@pytest.mark.parametrize("search", ["strong_wolfe", "backtracking", None])
def test_a_loss_from_outside_the_closure_is_refused(search):
    model = nn.Linear(3, 1)
    before = model.weight.detach().clone()
    loss = (model(torch.randn(20, 3)) - 1).square().mean()

    def closure():
        loss.backward(retain_graph=True)
        return loss

    with pytest.raises(RuntimeError, match="inside the closure"):
        torchqn.LBFGS(model.parameters(), line_search_fn=search).step(closure)
    assert torch.equal(model.weight, before)


@both_dtypes
@pytest.mark.parametrize("kind", [torchqn.LBFGS, torchqn.BFGS])
@pytest.mark.parametrize(
    "loss", [cross_entropy, lambda z, labels: softplus((1 - 2 * labels) * z.diff()[:, 0]).mean()]
)
def test_separable_classes_end_once_their_loss_is_a_rounding(dtype, kind, loss):
    inputs = torch.randn(50, 3, dtype=dtype)
    labels = (inputs.sum(dim=1) > 0).long()
    model = nn.Linear(3, 2, dtype=dtype)
    result = kind(model.parameters()).solve(closure_of(lambda: loss(model(inputs), labels)))
    assert result.success
    assert result.fun <= torch.finfo(dtype).eps
    assert result.n_eval < 120


@both_dtypes
@pytest.mark.parametrize(
    "system",
    [
        lambda p: [p[0] ** 3 - p[1] ** 3 - 2, p[0] - p[1]],
        lambda p: [p[0].exp() - p[1].exp() - 1, p[0] - p[1]],
        lambda p: [(p[0] ** 2 + 1).sqrt() - p[1], p[0] - p[1]],
        lambda p: p.tanh() - 1,
    ],
)
@pytest.mark.parametrize("method", [None, "krylov"])
def test_a_root_at_infinity_is_none(dtype, system, method):
    assert not torchqn.root(system, torch.tensor([2.0, 0.7], dtype=dtype), method).success


@both_dtypes
def test_a_far_root_is_still_one(dtype):
    start = torch.tensor([2.0, 0.7], dtype=dtype)
    regular = torchqn.root(lambda p: [p[0].log() - 14, p[1] ** 2 - 2 * p[0] ** 2], start)
    redundant = torchqn.root(lambda p: [p.sum() - 1e6, 2 * p.sum() - 2e6], start)
    assert regular.success
    assert redundant.success
    assert float(regular.x[0].log()) == pytest.approx(14, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "krylov"])
def test_a_residual_that_has_levelled_off_ends_the_run(method):
    start = torch.zeros(100, dtype=torch.float64)
    result = torchqn.root(bratu_on_a_line, start, method, args=(3.8,))
    assert not result.success
    assert result.n_iter < 40


@both_dtypes
@pytest.mark.parametrize("method", [None, "bfgs"])
def test_a_logarithm_that_falls_along_a_constraint_is_no_success(dtype, method):
    result = torchqn.minimize(
        lambda x: -x[0].log(),
        torch.ones(2, dtype=dtype),
        method,
        bounds=[(0.1, None), (None, None)],
        constraints=Constraint(torch.diff, 1, 1),
        max_iter=400,
    )
    assert not result.success
