"""Train networks on handwritten digits: two full-batch, and one on mini-batches with dropout."""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from matplotlib.axes import Axes
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import torchqn

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
NETWORKS = {"classifier": (64, 64, 32, 10), "autoencoder": (64, 64, 32, 8, 32, 64, 64)}
BASELINE = "torch.optim.LBFGS"
OPTIMIZERS: dict[str, Callable] = {
    BASELINE: partial(
        torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    ),
    "LBFGS": torchqn.LBFGS,
    "LBFGS, h0='scaled'": partial(torchqn.LBFGS, h0="scaled"),
    "SSBroyden": partial(torchqn.SSBroyden, history_size=200),
    "Adam": partial(torch.optim.Adam, lr=1e-2),
}

BATCH_SIZE = 64
ADAM_RATES = (0.003, 0.01, 0.03)


class Run(NamedTuple):
    losses: list[float]  # the lowest so far, after each call of the closure
    seconds: list[float]
    score: str  # on the test images


def load_data() -> list[Tensor]:
    images, labels = load_digits(return_X_y=True)
    images = (images / 16).astype("float32")
    parts = train_test_split(images, labels, test_size=0.25, random_state=0, stratify=labels)
    return [torch.as_tensor(part, device=DEVICE) for part in parts]


def train(task: str, name: str, iterations: int, logs: Path | None = None) -> Run:
    images, test_images, labels, test_labels = load_data()
    torch.manual_seed(0)
    layers = [m for a, b in pairwise(NETWORKS[task]) for m in (nn.Linear(a, b), nn.Tanh())]
    model = nn.Sequential(*layers[:-1]).to(DEVICE)
    losses = []
    clock = []

    def closure() -> Tensor:
        model.zero_grad()
        if task == "classifier":
            decay = sum(parameter.square().sum() for parameter in model.parameters())
            loss = nn.functional.cross_entropy(model(images), labels) + 1e-5 * decay
        else:
            loss = nn.functional.mse_loss(model(images), images)
        loss.backward()
        losses.append(loss.item())
        clock.append(time.perf_counter() - started)
        return loss.detach()

    steps = iterations if name == "Adam" else 1
    options = {} if name == "Adam" else {"max_iter": iterations}
    optimizer = OPTIMIZERS[name](model.named_parameters(), **options)
    logger = logs and torchqn.TensorBoardLogger(optimizer, logs)
    started = time.perf_counter()
    for _ in range(steps):
        optimizer.step(closure)
    if logger:
        logger.close()

    outputs = model(test_images).detach()
    if task == "classifier":
        score = f"{(outputs.argmax(dim=1) == test_labels).float().mean():.1%} right"
    else:
        score = f"error {nn.functional.mse_loss(outputs, test_images):.4f}"
    return Run(list(accumulate(losses, min)), clock, score)


def print_table(task: str, runs: dict[str, Run]) -> None:
    goal = runs[BASELINE]
    print(f"\n{f'{task} on {DEVICE}':49} to torch's last loss")
    print(f"{'':20} {'last loss':>10} {'test images':>14} {'calls':>7} {'seconds':>8}  sooner by")
    for name, run in runs.items():
        row = f"{name:20} {run.losses[-1]:10.6f} {run.score:>14}"
        reached = [k for k, loss in enumerate(run.losses) if loss <= goal.losses[-1]]
        if reached:
            seconds = run.seconds[reached[0]]
            gain = goal.seconds[goal.losses.index(goal.losses[-1])] / seconds
            print(f"{row} {reached[0] + 1:7} {seconds:8.2f} {gain:9.1f}×")
        else:
            print(f"{row} {'not reached':>16}")


def train_on_batches(
    rate: float | None, calls: int, logs: Path | None = None
) -> tuple[list[int], list[float], str]:
    """Train the classifier with dropout, by `LBFGS` or by Adam with a rate that decays to zero.

    Returns the closure calls and the test loss after each epoch, and a row for the table.
    """
    images, test_images, labels, test_labels = load_data()
    torch.manual_seed(0)
    layers = nn.Linear(64, 64), nn.ReLU(), nn.Dropout(0.2), nn.Linear(64, 10)
    model = nn.Sequential(*layers).to(DEVICE)
    parameters = model.named_parameters()
    optimizer = torchqn.LBFGS(parameters) if rate is None else torch.optim.Adam(parameters, rate)
    logger = logs and torchqn.TensorBoardLogger(optimizer, logs)
    made = 0

    def loss_of(rows: Tensor | slice) -> Tensor:
        decay = sum(parameter.square().sum() for parameter in model.parameters())
        return nn.functional.cross_entropy(model(images[rows]), labels[rows]) + 1e-4 * decay

    def closure(rows: Tensor) -> Tensor:
        nonlocal made
        made += 1
        optimizer.zero_grad()
        loss = loss_of(rows)
        loss.backward()
        return loss.detach()

    counts = []
    test_losses = []
    started = time.perf_counter()
    while made < calls:
        model.train()
        for rows in torch.randperm(len(images)).split(BATCH_SIZE):
            if rate is not None:
                optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * made / calls)) / 2
            if made < calls:
                optimizer.step(partial(closure, rows))
        outputs = model.eval()(test_images).detach()
        counts.append(made)
        test_losses.append(nn.functional.cross_entropy(outputs, test_labels).item())
    seconds = time.perf_counter() - started
    if logger:
        logger.close()

    right = (model.eval()(test_images).argmax(dim=1) == test_labels).float().mean()
    model.train()
    expected = sum(loss_of(slice(None)).item() for _ in range(20)) / 20  # over dropout's masks
    row = f"{expected:10.4f} {test_losses[-1]:10.4f} {right:8.1%} right {seconds:8.2f}"
    return counts, test_losses, row


def compare_on_batches(axes: Axes, calls: int, logs: Path) -> None:
    """Print and draw `LBFGS`, at its defaults, beside Adam at three learning rates."""
    train_on_batches(None, calls, logs)
    print(f"\nclassifier with dropout, on batches of {BATCH_SIZE}, after {calls} closure calls")
    print(f"{'':20} {'mean loss':>10} {'test loss':>10} {'test images':>14} {'seconds':>8}")
    for rate in (None, *ADAM_RATES):
        name = "LBFGS" if rate is None else f"Adam, lr={rate}"
        counts, test_losses, row = train_on_batches(rate, calls)
        print(f"{name:20} {row}")
        style = {"color": "C1"} if rate is None else {"color": "C4", "alpha": (rate / 0.03) ** 0.5}
        axes.semilogy(counts, test_losses, label=name, **style)
    axes.set(xlabel="closure calls", ylabel="test loss", title="Digits: mini-batches and dropout")
    axes.grid(alpha=0.3)
    axes.legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=250)
    parser.add_argument("--out", type=Path, default=Path("runs/demo"))
    args = parser.parse_args()
    for old in args.out.glob("**/events.out.tfevents.*"):
        old.unlink()  # TensorBoard would draw two runs as one zigzag

    figure, panels = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    for task, axes in zip(NETWORKS, panels[:2], strict=True):
        # Logging takes time of its own, so the logged runs are separate from the timed ones.
        for name in ("LBFGS", "SSBroyden"):
            train(task, name, args.iterations, logs=args.out / task / name)
        runs = {name: train(task, name, args.iterations) for name in OPTIMIZERS}
        print_table(task, runs)
        for name, run in runs.items():
            style = "--" if name == "SSBroyden" else "-"  # dashed, since it overlaps LBFGS
            axes.loglog(range(1, len(run.losses) + 1), run.losses, style, label=name)
        axes.axhline(runs[BASELINE].losses[-1], color="grey", linestyle=":")
        widths = "-".join(map(str, NETWORKS[task]))
        axes.set(xlabel="closure calls", ylabel="loss", title=f"Digits: {widths} {task}")
        axes.grid(alpha=0.3)
    panels[0].legend()
    compare_on_batches(panels[2], 4 * args.iterations, args.out / "mini-batches" / "LBFGS")
    figure.savefig(args.out / "convergence.png", dpi=110)
    print(f"\nPlot: {args.out / 'convergence.png'}\nLogs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
