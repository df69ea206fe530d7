"""The mode that moves a test to the device must not hide a mistake of the library."""

import numpy as np
import pytest
import torch

import torchqn
from tests.device.placement import Placement
from torchqn.core.rowwise import as_rows, dot


@pytest.fixture
def placement(device):
    if device.type == "cpu":
        pytest.skip("the host is this device")
    return Placement(device)


def test_test_code_gets_the_hosts_random_numbers_on_the_device(placement, device):
    def draw():
        torch.manual_seed(1)
        return [torch.randn(3, requires_grad=True), torch.nn.Linear(2, 3).weight, torch.ones(3)]

    with placement:
        placed = draw()
    for found, expected in zip(placed, draw(), strict=True):
        assert (found.device.type, found.is_leaf) == (device.type, True)
        assert found.requires_grad == expected.requires_grad
        assert torch.equal(found.cpu(), expected)


def test_only_test_code_may_mix_devices(placement):
    on_host = torch.ones(3)
    with placement:
        assert (on_host * torch.ones(3)).sum() == 3
        with pytest.raises(RuntimeError, match="same device"):
            dot(on_host, torch.ones(3))
        assert as_rows(2.0, on_host).is_cpu


def test_a_start_is_moved_and_numpy_may_read_the_result(placement, device):
    with placement:
        result = torchqn.minimize(lambda x: (x - 2).square().sum(), np.zeros(2, np.float32))
        assert result.x.device.type == device.type
        assert np.allclose(result.x, 2)
