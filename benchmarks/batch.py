"""5,000 decay curves at once, against a loop over SciPy's BFGS on the same torch function."""

import time
from functools import cache, partial
from statistics import median

import scipy.optimize
import torch
from torch import Tensor

import torchqn
from benchmarks import report
from benchmarks.report import figures

CURVES = 5000
TIMES = torch.linspace(0, 4, 50, dtype=torch.float64)


@cache
def _times_on(device: torch.device) -> Tensor:
    return TIMES.to(device)


def residuals(theta: Tensor, data: Tensor) -> Tensor:
    times = _times_on(data.device)
    return theta[..., :1] * torch.exp(-theta[..., 1:2] * times) + theta[..., 2:] - data


def loss(theta: Tensor, data: Tensor) -> Tensor:
    return residuals(theta, data).square().sum(dim=-1)


def _reference(theta: Tensor, data: Tensor) -> Tensor:
    """Gauss-Newton from the true parameters, which shares no code with either contestant."""
    for _ in range(25):
        jacobian = torch.func.vmap(torch.func.jacfwd(residuals))(theta, data)
        step = torch.linalg.lstsq(jacobian, residuals(theta, data)[..., None]).solution
        theta = theta - step[..., 0]
    return theta


def _by_scipy(x0: Tensor, data: Tensor) -> Tensor:
    def function(values, row):
        theta = torch.tensor(values, requires_grad=True)
        value = loss(theta, row)
        return value.item(), torch.autograd.grad(value, theta)[0].numpy()

    fits = [
        scipy.optimize.minimize(function, start.numpy(), (row,), "BFGS", jac=True).x
        for start, row in zip(x0, data, strict=True)
    ]
    return torch.stack([torch.from_numpy(fit) for fit in fits])


def draw(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The starts, the noisy curves, and their best fits."""
    torch.manual_seed(0)
    truth = torch.rand(count, 3).double() * torch.tensor([4, 2.5, 1]) + torch.tensor([1, 0.4, 0])
    data = residuals(truth, 0.03 * torch.randn(count, len(TIMES)))
    return torch.ones_like(truth), data, _reference(truth, data)


def main(device: str, repeats: int) -> None:
    x0, data, expected = draw(CURVES)
    solve = partial(torchqn.minimize_batch, loss, x0.to(device), args=data.to(device))
    contestants = {
        "a loop over SciPy's BFGS": (1, lambda: _by_scipy(x0, data)),
        "`minimize_batch`, BFGS": (repeats, lambda: solve().x.cpu()),
        "`minimize_batch`, L-BFGS": (repeats, lambda: solve("lbfgs").x.cpu()),
    }
    rows, seconds = [], []
    for name, (count, fit) in contestants.items():
        samples = []
        for _ in range(count):
            started, x = time.perf_counter(), fit()
            samples.append(time.perf_counter() - started)
        seconds.append(median(samples))
        right = ((x - expected).abs().amax(dim=1) <= 1e-6).double().mean()
        rows.append(
            [name, figures(seconds[-1]), f"{seconds[0] / seconds[-1]:.0f}×", f"{right:.2%}"]
        )
    report.publish("batch", ["", "seconds", "speed", "right to 1e-6"], rows)
