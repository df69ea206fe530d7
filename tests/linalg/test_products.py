import pytest
import torch

from tests.helpers import assert_near
from torchqn.core.vectors import add_combination_, combine_rows, row_products


@pytest.fixture(params=[2, 3])
def _threads(request):
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(1)


@pytest.mark.usefixtures("_threads")
@pytest.mark.parametrize("shape", [(6, 120_000), (7, 100_003), (1, 400_001), (701, 701), (0, 9)])
def test_blocked_products_equal_plain_ones(shape):
    # Slices of larger tensors, as a history's rows and a rank's columns are.
    rows = torch.randn(shape[0] + 2, shape[1] + 3, dtype=torch.float64)[1:-1, 2:-1]
    vector, weights = (torch.randn(size + 1, dtype=torch.float64)[1:] for size in reversed(shape))
    assert torch.allclose(row_products(rows, vector), rows @ vector, rtol=0, atol=1e-9)
    assert_near(combine_rows(weights, rows), weights @ rows, 1e-11)
    expected = 3 * (weights @ rows) - 2 * vector
    assert_near(add_combination_(vector, weights, rows, beta=-2, alpha=3), expected, 1e-11)
