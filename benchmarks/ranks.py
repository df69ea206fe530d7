"""Memory per rank, and the bytes handed to collectives, on gloo processes over loopback."""

import tempfile

import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

import torchqn
from benchmarks import report, speed
from benchmarks.counting import MemoryTracker
from tests.device.distributed.launch import launch

CASES = {
    "`BFGS`, n = 6,000": (torchqn.BFGS, 6000, {}),
    "`LBFGS`, n = 200,000, m = 50": (torchqn.LBFGS, 200_000, {"history_size": 50}),
}


class _Traffic(TorchDispatchMode):
    """What a rank sends if reductions and gathers go round a ring, and broadcasts down a chain."""

    sent = 0.0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "c10d":
            ranks, name = dist.get_world_size(), func.overloadpacket.__name__
            payload = args[1 if name == "allgather_" else 0][0].nbytes
            share = {"allreduce_": 2 / ranks, "allgather_": 1, "broadcast_": 1 / ranks}[name]
            self.sent += payload * share * (ranks - 1)
        return func(*args, **(kwargs or {}))


def measure(_folder: object) -> list[tuple[float, float]]:
    results = []
    for make, n, options in CASES.values():
        meter, sent = speed.quadratic(n, "cpu", lambda _: False), []
        with MemoryTracker() as tracker:
            optimizer = make(meter.parameters, process_group=dist.group.WORLD, **options)
            optimizer.solve(meter, 55)
            tracker.peak = 0
            optimizer.param_groups[0].update(line_search_fn=None, lr=0.1)  # one evaluation each
            for iterations in (1, 11):
                with _Traffic() as traffic:
                    optimizer.solve(meter, iterations)
                sent.append(traffic.sent)
        results.append((tracker.peak / 2**20, (sent[1] - sent[0]) / 10 / 2**10))
    return results


def main(device: str, repeats: int) -> None:
    if device != "cpu":
        print("These ranks run on the host: their bytes are the same on every device.")
    with tempfile.TemporaryDirectory() as folder:
        columns = [launch(measure, ranks, folder)[0] for ranks in (1, 2, 3)]
    rows = [
        [name, *(f"{memory:.0f} MiB / {sent:,.0f} KiB" for memory, sent in cells)]
        for name, *cells in zip(CASES, *columns, strict=True)
    ]
    report.publish(
        "ranks", ["peak memory / sent an iteration", "1 rank", "2 ranks", "3 ranks"], rows
    )
