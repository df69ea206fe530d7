import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchqn
from tests.helpers import assert_near, parameter


@pytest.mark.parametrize("size", [1, 4, 100])
def test_loss_and_gradient_are_those_of_the_full_batch(size):
    inputs, targets, x = torch.randn(11, 3).double(), torch.randn(11).double(), parameter(1, 2, 3)

    def loss(batch):
        return (batch[0] @ x - batch[1]).square().mean()

    optimizer, loader = torchqn.LBFGS([x]), DataLoader(TensorDataset(inputs, targets), size)
    closure = torchqn.full_batch_closure(optimizer, loader, loss)
    assert_near(closure(), loss((inputs, targets)), 1e-13)
    assert_near(x.grad, torch.autograd.grad(loss((inputs, targets)), x)[0], 1e-13)
    assert_near(optimizer.solve(closure).x, inputs.pinverse() @ targets, 1e-10)


def test_batches_of_other_kinds():
    x = parameter(0)
    optimizer = torchqn.LBFGS([x])

    def closure(batches, **options):
        return torchqn.full_batch_closure(optimizer, batches, lambda b: x + b["mean"], **options)

    batches = [{"mean": 1.0, "count": 3}, {"mean": 5.0, "count": 1}]
    assert closure(batches, batch_size=lambda b: b["count"])().item() == pytest.approx(2)
    with pytest.raises(TypeError, match="batch_size"):
        closure(batches)()
    with pytest.raises(TypeError, match="only once"):
        closure(iter(batches))
    with pytest.raises(ValueError, match="empty"):
        closure([])()
