"""A backend that reaches only one kind of device, as NCCL does."""

import pytest
import torch
import torch.distributed as dist

from torchqn.distributed.group import Group


def test_tensors_that_are_offloaded_to_the_host_go_by_the_device(device, monkeypatch):
    if device.type == "cpu":
        pytest.skip("the host is this device")

    def receive(values, source):
        assert values.device.type == source.device.type == device.type
        values.copy_(source)

    second_rank = {
        "get_rank": lambda _: 0,
        "get_world_size": lambda _: 2,
        "get_process_group_ranks": lambda _: [0, 1],
        "get_backend_config": lambda _: f"{device.type}:nccl",
        "all_reduce": lambda values, group: receive(values, 2 * values),
        "broadcast": lambda values, *_: receive(values, values + 1),
        "all_gather": lambda parts, share, _: [receive(part, share) for part in parts],
    }
    for name, function in second_rank.items():
        monkeypatch.setattr(dist, name, function)
    ranks, values = Group(None), torch.ones(2)
    assert ranks.broadcast_(ranks.sum_(values)) is values
    assert ranks.join(values, 4).tolist() == [3] * 4
    assert ranks.join(values, 4).is_cpu
