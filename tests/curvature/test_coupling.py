from functools import partial

import pytest
import torch

import torchqn
from tests.helpers import assert_near, closure_of, spd
from torchqn.core.curvature import own_columns

N = 70
MAKERS = {
    "compact": partial(torchqn.LBFGS, history_size=7),
    "narrow": partial(torchqn.LBFGS, history_dtype=torch.float32),
    "two_loop": partial(torchqn.LBFGS, history_size=7, form="two_loop"),
    "BFGS": torchqn.BFGS,
    "SSBFGS": torchqn.SSBFGS,
}


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("h0", ["auto", spd(N, 1).diagonal() / 1e4, spd(N, 1) / 1e4])
@pytest.mark.parametrize("iterations", [3, 25])
def test_a_coupling_is_some_columns_of_h(name, h0, iterations):
    matrix, x = spd(N, condition=1e3), torch.ones(N, dtype=torch.float64, requires_grad=True)
    optimizer = MAKERS[name]([x], h0=h0)
    optimizer.solve(closure_of(lambda: x @ matrix @ x), max_iter=iterations)
    index, weights = torch.tensor([9, 0, 41]), torch.randn(3, dtype=torch.float64)
    columns = optimizer.inverse_hessian()[:, index]
    coupling = optimizer.internals.state.curvature.coupling(index)
    tolerance = (1e-4 if name == "narrow" else 1e-10) * columns.abs().max()
    assert_near(coupling.block, columns[index], tolerance)
    assert_near(coupling.times(weights), columns @ weights, tolerance)


def test_the_ranks_own_columns_add_up():
    whole, index = torch.randn(3, 5), torch.tensor([4, 0, 2])
    spans = slice(0, 3), slice(3, 5), slice(5, 5)
    assert torch.equal(sum(own_columns(whole[:, s], s, index) for s in spans), whole[:, index])
