"""Train a small network full-batch on handwritten digits, with six optimizers side by side."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from tqdm.auto import trange

import torchqn

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
Closure = Callable[[], Tensor]


def load_data() -> list[Tensor]:
    images, labels = load_digits(return_X_y=True)
    parts = train_test_split(images / 16, labels, test_size=0.25, random_state=0, stratify=labels)
    return [torch.as_tensor(part, device=DEVICE) for part in parts]


def run_torchqn(name: str, model: nn.Module, closure: Closure, budget: int, out: Path) -> str:
    optimizer = getattr(torchqn, name)(model.parameters())
    with torchqn.TensorBoardLogger(optimizer, out / name, spectrum_every=250):
        return optimizer.solve(closure, max_iter=budget, progress=True).status.name.lower()


def run_torch_lbfgs(model: nn.Module, closure: Closure, budget: int, _out: Path) -> str:
    optimizer = torch.optim.LBFGS(
        model.parameters(), max_iter=10, max_eval=250, line_search_fn="strong_wolfe"
    )
    for step in trange(1, budget // 10 + 1, desc="torch.optim.LBFGS", unit_scale=10):
        optimizer.step(closure)
        if optimizer.state_dict()["state"][0]["n_iter"] < 10 * step:
            return "its tolerances"
    return "max_iter"


def run_adam(model: nn.Module, closure: Closure, budget: int, _out: Path) -> str:
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-2)
    for _ in trange(budget, desc="Adam"):
        optimizer.step(closure)
    return "max_iter"


def train(run: Callable[..., str], budget: int, out: Path) -> tuple[list[float], str]:
    """The loss at each evaluation, and a row for the table."""
    train_images, test_images, train_labels, test_labels = load_data()
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 16), nn.Tanh(), nn.Linear(16, 10)).to(DEVICE, torch.float64)
    losses = []

    def objective() -> Tensor:
        decay = sum(parameter.square().sum() for parameter in model.parameters())
        return nn.functional.cross_entropy(model(train_images), train_labels) + 1e-4 * decay

    def closure() -> Tensor:
        model.zero_grad()
        loss = objective()
        loss.backward()
        losses.append(loss.detach())
        return losses[-1]

    started = time.perf_counter()
    reason = run(model, closure, budget, out)
    loss, seconds = objective().item(), time.perf_counter() - started
    accuracy = (model(test_images).argmax(dim=1) == test_labels).double().mean().item()
    row = f"{loss:12.8f} {accuracy:14.1%} {len(losses):12} {seconds:8.1f}  {reason}"
    return torch.stack(losses).cummin(dim=0).values.tolist(), row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=750)
    parser.add_argument("--out", type=Path, default=Path("runs/demo"))
    args = parser.parse_args()
    for old in args.out.glob("*/events.out.tfevents.*"):
        old.unlink()  # TensorBoard would draw two runs as one zigzag

    runs = {name: partial(run_torchqn, name) for name in ("BFGS", "SSBroyden", "SR1", "LBFGS")}
    runs |= {"torch.optim.LBFGS": run_torch_lbfgs, "Adam": run_adam}
    results = {name: train(run, args.iterations, args.out) for name, run in runs.items()}

    print(f"\n{f'on {DEVICE}':18} {'loss':>12}  test accuracy  evaluations  seconds  stopped by")
    figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
    best = min(losses[-1] for losses, _ in results.values())
    for name, (losses, row) in results.items():
        print(f"{name:18} {row}")
        axes.semilogy([max(loss - best, 1e-9) for loss in losses], label=name)
    axes.set(xlabel="evaluations", ylabel="loss above the best found")
    axes.set_title("Digits, 64-16-10 network")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(args.out / "convergence.png", dpi=110)
    print(f"\nPlot: {args.out / 'convergence.png'}\nLogs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
