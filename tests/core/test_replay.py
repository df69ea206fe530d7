"""Closures that behave as they do on a GPU: replayed from a graph, or with sums in any order."""

from itertools import product

import pytest
import torch

import torchqn
from tests.helpers import (
    ONE_OF_EACH_KIND,
    OPTIMIZERS,
    assert_near,
    closure_of,
    convex,
    every_kind,
    parameter,
)


def captured(loss, parameters, accumulates=False):
    """Like a CUDA graph, it knows the `.grad` tensors of the capture, and no attribute."""
    static_loss, buffers = loss().detach(), [torch.zeros_like(p) for p in parameters]
    for p, buffer in zip(parameters, buffers, strict=True):
        p.grad = buffer

    def replay():
        value = loss()
        for buffer, grad in zip(buffers, torch.autograd.grad(value, parameters), strict=True):
            buffer.data.copy_(buffer + grad if accumulates else grad)
        static_loss.data.copy_(value)
        return static_loss

    return replay, buffers


def halves(n=4):
    a, b, bowl = parameter(*[0] * n), parameter(*[0] * n), convex(2 * n)
    return [a, b], lambda: bowl(torch.cat([a, b]))


@pytest.mark.parametrize(
    ("style", "name"),
    [
        *product(["overwrites"], OPTIMIZERS),
        *product(["accumulates", "after zero_grad"], ONE_OF_EACH_KIND),
    ],
)
def test_a_replayed_closure_takes_the_steps_of_an_ordinary_one(name, style):
    make = OPTIMIZERS[name]
    (ours, loss), (theirs, same_loss) = halves(), halves()
    replay, buffers = captured(loss, ours, accumulates=style != "overwrites")
    optimizer, ordinary = make(ours, max_iter=3), make(theirs, max_iter=3)

    def closure():
        if style == "after zero_grad":
            optimizer.zero_grad()
        return replay()

    for _ in range(3):
        assert optimizer.step(closure) == ordinary.step(closure_of(same_loss))
        assert torch.equal(optimizer.result.x, ordinary.result.x)
        assert all(p.grad is buffer for p, buffer in zip(ours, buffers, strict=True))
        assert torch.equal(torch.cat(buffers), ordinary.result.grad)


def test_part_of_a_model_is_replayed_and_part_of_that_starts_with_no_gradient():
    a, b, c = parameter(0), parameter(1), parameter(0)
    replay, _ = captured(lambda: ((a * b - 6) ** 2 + (a * (b - 2)) ** 2).sum(), [a, b])
    ordinary = closure_of(lambda: (c - 5).square().sum())
    assert torchqn.BFGS([a, b, c]).solve(lambda: replay() + ordinary()).success
    assert_near(torch.cat([a, b, c]), [3, 2, 5], 1e-6)


def test_another_graph_or_an_ordinary_closure_may_follow():
    parameters, loss = halves()
    optimizer = torchqn.LBFGS(parameters, max_iter=2)
    for _ in range(2):
        replay, buffers = captured(loss, parameters)
        optimizer.step(replay)
        assert parameters[0].grad is buffers[0]
    assert optimizer.solve(closure_of(loss)).success
    assert_near(optimizer.result.x, 1, 1e-7)


def test_two_graphs_may_alternate_but_one_whose_buffers_were_lost_is_refused():
    x, graphs = parameter(0, 0), {}
    optimizer = torchqn.LBFGS([x])
    for target in (3, 5, 3, 5):
        if target not in graphs:
            graphs[target], _ = captured(lambda t=target: (x - t).cosh().sum(), [x])
        assert optimizer.solve(graphs[target]).success
        assert_near(x, target, 1e-7)
    lost, _ = captured(lambda: x.cosh().sum(), [x])
    optimizer.zero_grad()
    with pytest.raises(RuntimeError, match="CUDA graph"):
        optimizer.step(lost)


def test_an_ordinary_term_adds_to_a_replayed_one():
    x = parameter(5, 5)
    replay, _ = captured(lambda: (x - 3).square().sum(), [x])
    decay = closure_of(lambda: x @ x / 2)
    assert_near(torchqn.LBFGS([x]).solve(lambda: replay() + decay()).x, 2, 1e-7)


def test_a_graph_that_starts_at_its_minimum_is_still_followed():
    x, target = parameter(0), torch.zeros(1)
    optimizer, (replay, _) = torchqn.LBFGS([x]), captured(lambda: (x - target).square().sum(), [x])
    assert optimizer.solve(replay).success
    target += 3
    assert_near(optimizer.solve(replay).x, 3, 1e-7)


def test_an_old_gradient_that_the_closure_reads_as_data_is_left_alone():
    x, unused = parameter(0), parameter(1)
    unused.grad = old = torch.full_like(unused, 4)
    assert_near(
        torchqn.LBFGS([x, unused]).solve(closure_of(lambda: (x - old).cosh().sum())).x[0], 4, 1e-7
    )


def test_a_gradient_left_from_before_does_not_pass_for_a_backward_call():
    parameters, loss = halves()
    loss().backward()
    with pytest.raises(RuntimeError, match="backward"):
        torchqn.LBFGS(parameters).step(loss)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_a_batch_s_outputs_may_be_overwritten(method):
    losses, gradients = torch.empty(3), torch.empty(3, 2)
    targets = torch.arange(6.0).view(3, 2)

    class Graphed(torch.autograd.Function):
        @staticmethod
        def forward(_, x):
            gradients.data.copy_((x - targets).sinh())
            return losses.data.copy_((x - targets).cosh().sum(dim=1))

        @staticmethod
        def backward(_, seed):
            return gradients.data

    result = torchqn.minimize_batch(Graphed.apply, torch.zeros(3, 2), method)
    assert result.success.all()
    assert_near(result.x, targets, 1e-3)


def shuffled_fit(w, inputs, targets):
    order = torch.randperm(len(inputs))
    return (inputs[order] @ w - targets[order]).square().mean()


@every_kind
def test_a_sum_in_another_order_is_still_the_same_loss(make):
    w, inputs, targets = torch.zeros(20, requires_grad=True), torch.randn(500, 20), torch.randn(500)
    optimizer, closure = make([w]), closure_of(shuffled_fit, w, inputs, targets)
    assert optimizer.solve(closure).success
    calls = []
    for _ in range(10):
        optimizer.step(closure)
        calls.append(optimizer.result.n_eval)
        assert optimizer.result.success
    assert sum(calls) <= 11  # one more, to see that the closure itself varies
    assert make([w]).solve(closure).success  # from the minimum, where the gradient is all rounding


def test_a_change_as_small_as_rounding_still_counts_where_the_closure_is_exact():
    x, target = torch.zeros(2, requires_grad=True), torch.tensor([1 / 3, 1])
    weights, optimizer = torch.tensor([1e4, 1e-2]), torchqn.BFGS([x])
    closure = closure_of(lambda: weights @ (x - target) ** 2 + 1e4 * (x[0] - 0.3) ** 2 + 1)
    optimizer.solve(closure)
    target[1] += 0.03
    assert optimizer.solve(closure).success
    assert_near(x[1], 1.03, 1e-3)


def test_a_loss_with_the_same_value_but_another_slope_is_not():
    x, loss = parameter(0, 0, 0), convex(3)
    optimizer = torchqn.LBFGS([x])
    optimizer.solve(closure_of(lambda: loss(x) + (x.exp() - 3 * x).sum()))
    start = x.detach().clone()
    optimizer.step(closure_of(lambda: loss(x) + (x.exp() - 3 * x + 1e-6 * (x - start)).sum()))
    assert (x < start).any()
