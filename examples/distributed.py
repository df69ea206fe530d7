"""Train on the digits with the data and the curvature split over several processes.

Run it with: torchrun --nproc-per-node 2 examples/distributed.py
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchqn

on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
if on_gpus:
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if on_gpus else "gloo")
rank = dist.get_rank()
ranks = dist.get_world_size()

digits = load_digits()
images = torch.tensor(digits.data[rank::ranks], device=device)  # each rank takes its own share
labels = torch.tensor(digits.target[rank::ranks], device=device)
loader = DataLoader(TensorDataset(images / 16, labels), batch_size=400)

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 10)).to(device, torch.float64)
optimizer = torchqn.BFGS(model.parameters(), process_group=dist.group.WORLD)
losses: list[float] = []
optimizer.register_iteration_hook(lambda _, iteration: losses.append(iteration.loss))


def batch_loss(batch: list[torch.Tensor]) -> torch.Tensor:
    decay = sum(parameter.square().sum() for parameter in model.parameters())
    return nn.functional.cross_entropy(model(batch[0]), batch[1]) + 1e-4 * decay


# This closure gives every sample the same weight, although the shares and batches differ in size.
closure = torchqn.full_batch_closure(optimizer, loader, batch_loss)
result = optimizer.solve(closure, max_iter=60, progress=True)

checkpoint = optimizer.state_dict()  # every rank must call this, to gather the curvature
if rank == 0:
    print(f"loss {result.fun:.6f} after {checkpoint['state'][0]['n_iter']} iterations")
    figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
    axes.semilogy(range(1, len(losses) + 1), losses)
    axes.set(xlabel="iteration", ylabel="loss on all the data", title=f"BFGS on {ranks} processes")
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/distributed.png", dpi=110)
    print("Saved runs/distributed.png")
dist.destroy_process_group()
