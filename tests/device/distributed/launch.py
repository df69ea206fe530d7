"""Running a function on several real gloo ranks, over loopback."""

import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from tests.processes import run_together

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def launch(function, ranks, folder):
    """What `function(folder)` returned on each rank; None where the process died."""
    folder = Path(folder)
    run_together(_main, [(function, folder, rank, ranks) for rank in range(ranks)], timeout=400)
    paths = [folder / f"{function.__name__}-{ranks}-{rank}.pt" for rank in range(ranks)]
    return [torch.load(path, weights_only=False) if path.exists() else None for path in paths]


def _main(function, folder, rank, ranks):
    os.environ.update(LOOPBACK)
    torch.set_num_threads(1)
    name = function.__name__
    dist.init_process_group(
        "gloo",
        init_method=Path(folder, f"{name}-{ranks}.store").as_uri(),
        rank=rank,
        world_size=ranks,
        timeout=timedelta(seconds=120),
    )
    torch.save(function(folder), folder / f"{name}-{ranks}-{rank}.pt")
    os._exit(0)  # a broken group may never shut down cleanly
