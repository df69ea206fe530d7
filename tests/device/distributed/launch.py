"""Running a function on several real gloo ranks, over loopback."""

import importlib
import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def launch(function, ranks, folder):
    """What `function(folder)` returned on each rank; None where the process died."""
    folder = Path(folder)
    command = [sys.executable, "-m", __name__, function.__module__, function.__name__, str(folder)]
    processes = [
        subprocess.Popen(
            [*command, str(rank), str(ranks)],
            env={**os.environ, **LOOPBACK},
            cwd=Path(__file__).parents[3],
        )
        for rank in range(ranks)
    ]
    try:
        for process in processes:
            process.wait(timeout=400)
    finally:
        for process in processes:
            process.kill()
    paths = [folder / f"{function.__name__}-{ranks}-{rank}.pt" for rank in range(ranks)]
    return [torch.load(path, weights_only=False) if path.exists() else None for path in paths]


def main(module, name, folder, rank, ranks):
    torch.set_num_threads(1)
    function = getattr(importlib.import_module(module), name)
    dist.init_process_group(
        "gloo",
        init_method=Path(folder, f"{name}-{ranks}.store").as_uri(),
        rank=int(rank),
        world_size=int(ranks),
        timeout=timedelta(seconds=120),
    )
    torch.save(function(Path(folder)), Path(folder, f"{name}-{ranks}-{rank}.pt"))
    os._exit(0)  # a broken group may never shut down cleanly


if __name__ == "__main__":
    main(*sys.argv[1:])
