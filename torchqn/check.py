"""Test torchqn on a device against the CPU, time it beside torch, and print a report.

Training one network with `LBFGS` and with `torch.optim.LBFGS`, against the clock.

A small problem for each main path through the library, whose solution is of order one.

The data are drawn on the host, so that every device and dtype solves the same problem.
"""

import argparse
import io
import platform
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import dropout, mse_loss

import torchqn
from torchqn.core.device import rounds_products, widest_dtype

# A trained network is known only as well as it fits: rounding soon sends two runs different ways.
_FIT_OF_A_NETWORK = 0.1
_VARIABLES = 20


class Place(NamedTuple):
    """Where a problem is solved."""

    device: torch.device
    dtype: torch.dtype

    def put(self, values: Tensor) -> Tensor:
        return values.to(self.dtype).to(self.device)


class Path(NamedTuple):
    """A problem and a way to solve it, which raises unless it succeeds.

    The solution is compared with that of `reference` on the CPU, which by default is `solve` too.
    """

    name: str
    solve: Callable[[Place], Tensor]
    least_tolerance: float = 0.0
    reference: Callable[[Place], Tensor] | None = None

    def tolerance(self, dtype: torch.dtype) -> float:
        """A minimum is known to about half the digits; the factor allows for its conditioning."""
        return max(self.least_tolerance, 30 * float(torch.finfo(dtype).eps ** 0.5))


def closure_of(loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """A closure that leaves the clearing of the gradients to its caller."""

    def closure() -> Tensor:
        value = loss()
        value.backward()  # type: ignore[no-untyped-call]
        return value.detach()

    return closure


def regression(place: Place, width: int, samples: int) -> tuple[nn.Module, Tensor, Tensor]:
    """A network of two hidden layers, with inputs and the values of a smooth function there."""
    inputs = 2 * torch.rand(samples, 3) - 1
    targets = inputs[:, :1] * inputs[:, 1:2] + (2 * inputs[:, 2:]).sin()
    hidden = (nn.Linear(3, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh())
    model = nn.Sequential(*hidden, nn.Linear(width, 1)).to(place.dtype).to(place.device)
    return model, place.put(inputs), place.put(targets)


def _solution(result: Any) -> Tensor:
    if not torch.as_tensor(result.success).all():
        messages = {result.message} if isinstance(result.message, str) else set(result.message)
        raise AssertionError(f"The run did not succeed. {' '.join(sorted(messages))}")
    x: Tensor = result.x
    return x


def _bowl(place: Place) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """A convex loss that is not quadratic, of a vector or of each row; and a start."""
    matrix = place.put(torch.randn(_VARIABLES, 3 * _VARIABLES) / _VARIABLES**0.5)
    data = place.put(torch.randn(3 * _VARIABLES))
    start = place.put(torch.zeros(_VARIABLES))
    return lambda x: (1 + (x @ matrix - data).square()).sqrt().sum(dim=-1), start


def _optimizer(make: Any, place: Place, **options: Any) -> Tensor:
    loss, x = _bowl(place)
    optimizer = make([x.requires_grad_()], **options)
    return _solution(optimizer.solve(closure_of(lambda: loss(x))))


def _checkpoint(place: Place) -> Tensor:
    loss, x = _bowl(place)
    closure = closure_of(lambda: loss(x))
    first = torchqn.LBFGS([x.requires_grad_()], max_iter=3)
    first.step(closure)
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    file.seek(0)
    resumed = torchqn.LBFGS([x])
    resumed.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
    return _solution(resumed.solve(closure))


def _network(make: Any, place: Place, **options: Any) -> Tensor:
    model, inputs, targets = regression(place, 16, 100)
    closure = closure_of(lambda: mse_loss(model(inputs), targets))
    make(model.parameters(), **options).solve(closure, 80)
    outputs: Tensor = model(inputs)
    return outputs


def _convolutions(place: Place) -> Tensor:
    images = place.put(torch.randn(4, 1, 6, 6))
    targets = images[:, :, 1:-1, 1:-1].tanh()
    layers = (nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.Tanh(), nn.Conv2d(8, 1, 1))
    model = nn.Sequential(*layers).to(place.dtype).to(place.device)
    closure = closure_of(lambda: mse_loss(model(images), targets))
    # cuDNN's TF32 is on by default, and would leave the loss only three digits.
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        torchqn.LBFGS(model.parameters()).solve(closure, 80)
    outputs: Tensor = model(images)
    return outputs


def _batches_with_dropout(place: Place) -> Tensor:
    """The root mean square error, since each device draws other masks."""
    model, inputs, targets = regression(place, 16, 400)
    optimizer = torchqn.LBFGS(model.parameters())

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return mse_loss(model(dropout(x, 0.02)), y)

    for _ in range(15):
        for batch in zip(inputs.chunk(4), targets.chunk(4), strict=True):
            optimizer.step(closure_of(partial(loss, *batch)))
    return mse_loss(model(inputs), targets).sqrt()


def _held_draw(place: Place) -> Tensor:
    """Zeros, provided that every call has the same random numbers from the device's generator."""
    x = place.put(torch.zeros(_VARIABLES)).requires_grad_()
    draws = []

    def loss() -> Tensor:
        draws.append(torch.rand_like(x))
        return (x - draws[-1]).cosh().sum()

    return _solution(torchqn.LBFGS([x], redraw="never").solve(closure_of(loss))) - draws[0]


def _autocast(place: Place) -> Tensor:
    """Autocast leaves float64 as it is."""
    model, inputs, targets = regression(place, 16, 100)

    def loss() -> Tensor:
        with torch.autocast(place.device.type, torch.bfloat16):
            return mse_loss(model(inputs), targets)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*autocast")  # it may rightly be named for a stall
        torchqn.LBFGS(model.parameters()).solve(closure_of(loss), 80)
    return mse_loss(model(inputs), targets).sqrt()


def _levenberg_marquardt(place: Place) -> Tensor:
    model, inputs, targets = regression(place, 16, 100)
    residuals = partial(torchqn.per_sample, model, lambda net, x, y: net(x) - y, inputs, targets)
    torchqn.LevenbergMarquardt(model.parameters()).solve(residuals, 15)
    outputs: Tensor = model(inputs)
    return outputs


def _minimize(place: Place, **options: Any) -> Tensor:
    return _solution(torchqn.minimize(*_bowl(place), **options))


def _minimize_batch(place: Place) -> Tensor:
    loss, _ = _bowl(place)
    return _solution(torchqn.minimize_batch(loss, place.put(torch.randn(8, _VARIABLES))))


def _gradient_through_a_solution(place: Place) -> Tensor:
    loss, start = _bowl(place)
    tilt = torch.zeros_like(start, requires_grad=True)
    x = _solution(torchqn.minimize(lambda x: loss(x) + tilt @ x, start, differentiable=True))
    return torch.autograd.grad(x.square().sum(), tilt)[0]


def _equations(place: Place) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """A system of 300 equations whose Jacobian is well conditioned; and a start."""
    source = place.put(torch.randn(300))
    return lambda x: (x.roll(1) / 2).tanh() + source - x, torch.zeros_like(source)


def _root(method: str, place: Place) -> Tensor:
    return _solution(torchqn.root(*_equations(place), method))


def _least_squares(place: Place, **options: Any) -> Tensor:
    equations, start = _equations(place)
    return _solution(torchqn.least_squares(lambda x: [equations(x), x / 2], start, **options))


def _decay(times: Tensor, height: Tensor, rate: Tensor) -> Tensor:
    return height * torch.exp(-rate * times)


def _curves(place: Place) -> tuple[Tensor, Tensor]:
    times = torch.linspace(0, 3, 30)
    heights, rates = 1 + torch.rand(2, 500, 1)
    noisy = _decay(times, heights, rates) + 0.02 * torch.randn(500, 30)
    return place.put(times), place.put(noisy)


def _curve_fit(place: Place) -> Tensor:
    times, curves = _curves(place)
    parameters, _ = torchqn.curve_fit(_decay, times, curves[0], loss="huber", f_scale=0.05)
    return torch.as_tensor(parameters)


def _curve_fit_batch(place: Place, **options: Any) -> Tensor:
    return _solution(torchqn.curve_fit_batch(_decay, *_curves(place), **options))


PLAIN = [
    Path("LBFGS", partial(_optimizer, torchqn.LBFGS)),
    Path("LBFGS with bounds", partial(_optimizer, torchqn.LBFGS, bounds=(-0.2, 0.2))),
    Path("LBFGS from a checkpoint", _checkpoint),
    Path("BFGS", partial(_optimizer, torchqn.BFGS)),
    Path("SSBroyden with history_size", partial(_optimizer, torchqn.SSBroyden, history_size=8)),
    Path("SR1 in a trust region", partial(_optimizer, torchqn.SR1, line_search_fn="trust_region")),
    Path("Newton", partial(_optimizer, torchqn.Newton)),
    Path("LBFGS on a network", partial(_network, torchqn.LBFGS), _FIT_OF_A_NETWORK),
    Path("LBFGS on convolutions", _convolutions, _FIT_OF_A_NETWORK),
    Path("LBFGS on batches with dropout", _batches_with_dropout, _FIT_OF_A_NETWORK),
    Path("LBFGS on one random draw", _held_draw),
    Path("LBFGS under autocast", _autocast, _FIT_OF_A_NETWORK),
    Path("SSBroyden on a network", partial(_network, torchqn.SSBroyden), _FIT_OF_A_NETWORK),
    Path("LevenbergMarquardt on a network", _levenberg_marquardt, _FIT_OF_A_NETWORK),
    Path("minimize by Newton-CG", partial(_minimize, method="newton-cg")),
    Path(
        "minimize with a constraint",
        partial(_minimize, constraints=torchqn.Constraint(lambda x: x @ x, upper=0.5)),
    ),
    Path("minimize_batch", _minimize_batch),
    Path("Gradient through a solution", _gradient_through_a_solution),
    Path("root by Newton", partial(_root, "newton")),
    Path("root by Krylov", partial(_root, "krylov")),
    Path("root by Anderson", partial(_root, "anderson")),
    Path("least_squares", _least_squares),
    Path("least_squares with no Jacobian", partial(_least_squares, max_memory=2**19)),
    Path("curve_fit", _curve_fit),
    Path("curve_fit_batch", _curve_fit_batch),
]
COMPILED = [
    Path(
        "LBFGS on a network, compile=True",
        partial(_network, torchqn.LBFGS, compile=True),
        _FIT_OF_A_NETWORK,
        reference=partial(_network, torchqn.LBFGS),
    ),
    Path(
        "curve_fit_batch, compile=True",
        partial(_curve_fit_batch, compile=True),
        reference=_curve_fit_batch,
    ),
]


CALLS = 100
_WARM_UP_CALLS = 20  # enough to load every kernel, those of the factors of H₀ too
_SAMPLES = 1000
_TORCHS = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe")


class Call(NamedTuple):
    """One call of the closure, and the time from the start of training to its end."""

    loss: float
    seconds: float


def clock(device: torch.device) -> float:
    """The time once the device has finished its queue."""
    if device.type == "mps":  # which is one device, and takes no argument
        torch.mps.synchronize()
    elif device.type != "cpu":
        torch.get_device_module(device).synchronize(device)
    return time.perf_counter()


def widths(device: torch.device) -> tuple[int, int]:
    """One at which the cost is that of launching operations, and one at which it is their work."""
    return (64, 256) if device.type == "cpu" else (64, 2048)


def race(width: int, device: torch.device) -> str:
    """Say how long a call takes with each optimizer, and how soon ours has torch's lowest loss."""
    for make in (torchqn.LBFGS, _TORCHS):
        _train(make, width, device, _WARM_UP_CALLS)
    ours = _train(torchqn.LBFGS, width, device, CALLS)
    theirs = _train(_TORCHS, width, device, CALLS)
    our_best = min(ours)
    their_best = min(theirs)
    if not our_best.loss < ours[0].loss:
        raise AssertionError(f"The loss did not fall from {ours[0].loss:.2g}.")
    reached = next((call for call in ours if call.loss <= their_best.loss), None)
    when = "not reached" if reached is None else f"reached in {reached.seconds:.2f} s"
    return (
        f"\n    torchqn: {_summary(ours)}"
        f"\n    torch:   {_summary(theirs)}"
        f"\n    torch's loss, which took it {their_best.seconds:.2f} s, was {when}"
    )


def _summary(calls: list[Call]) -> str:
    return f"{1000 * calls[-1].seconds / len(calls):.2f} ms a call, loss {min(calls).loss:.1e}"


def _train(
    make: Callable[..., torch.optim.Optimizer], width: int, device: torch.device, budget: int
) -> list[Call]:
    torch.manual_seed(0)
    model, inputs, targets = regression(Place(device, torch.float32), width, _SAMPLES)
    evaluate = closure_of(lambda: (model(inputs) - targets).square().mean())
    optimizer = make(
        model.parameters(), max_iter=budget, max_eval=budget, tolerance_grad=0, tolerance_change=0
    )
    calls: list[Call] = []

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = evaluate()
        calls.append(Call(loss.item(), clock(device) - started))
        return loss

    started = clock(device)
    optimizer.step(closure)  # type: ignore[arg-type]
    return calls[:budget]


_ACCELERATORS = ("cuda", "xpu", "mps")  # in the order in which they are looked for
_REFERENCE = Place(torch.device("cpu"), torch.float64)
_FRAMES_SHOWN = 6  # the innermost of a traceback, which keeps a report short enough to paste


class CheckReport:
    """Prints each check as it ends, so that even a crash leaves the lines before it."""

    def __init__(self) -> None:
        self._count = 0
        self._failures: list[str] = []

    def run(self, name: str, check: Callable[[], str]) -> None:
        """Run a check, which returns what it has found. An error or a warning of ours fails it."""
        self._count += 1
        print(f"{name:<46}", end=" ", flush=True)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                finding = check()
        except Exception as error:
            print(f"FAILED  {type(error).__name__}", flush=True)
            self._failures.append(f"{name}\n{traceback.format_exc(limit=-_FRAMES_SHOWN)}")
        else:
            print(f"ok      {finding}", flush=True)

    def conclude(self, seconds: float) -> int:
        """Print the failures in full, and return the exit status."""
        for failure in self._failures:
            print(f"\n{failure}", end="")
        passed = self._count - len(self._failures)
        print(f"\n{passed} of {self._count} checks passed, in {seconds:.0f} s.")
        return 1 if self._failures else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0 only if every check has passed."""
    parser = argparse.ArgumentParser(prog="python -m torchqn.check", description=__doc__)
    parser.add_argument("--device", help="such as cuda:1; by default a GPU, if there is one")
    parser.add_argument("--no-compile", action="store_true", help="leave out the slowest checks")
    options = parser.parse_args(arguments)
    name = options.device or _best_device()
    try:
        device = torch.zeros(1, device=name).device
    except Exception as error:  # its type depends on the backend and on how torch was built
        reason = str(error).partition("\n")[0]
        parser.error(f"torch {torch.__version__} cannot use the device {name!r}: {reason}")

    started = time.perf_counter()
    report = CheckReport()
    dtypes = list(dict.fromkeys([torch.float32, widest_dtype(device)]))
    print(_describe(device))
    print("\nEach result beside that of the CPU in float64, and its largest difference:")
    for path in PLAIN:
        _check_path(report, path, device, dtypes)
    for path in () if options.no_compile else COMPILED:
        _check_path(report, path, device, [torch.float32])
    print(f"\nLBFGS beside torch.optim.LBFGS, for {CALLS} calls of the closure:")
    for width in widths(device):
        report.run(f"Training, {width} units a layer", partial(race, width, device))
    return report.conclude(time.perf_counter() - started)


def _best_device() -> str:
    present = (kind for kind in _ACCELERATORS if torch.get_device_module(kind).is_available())
    return next(present, "cpu")


def _describe(device: torch.device) -> str:
    """The versions, the hardware and the settings that a bug report needs."""
    lines = [
        f"torchqn {torchqn.__version__}, torch {torch.__version__}, NumPy {np.__version__}, "
        f"Python {platform.python_version()}",
        f"{platform.platform()}, CPU threads: {torch.get_num_threads()}",
        f"Device: {device}",
    ]
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        cudnn = torch.backends.cudnn.version()  # type: ignore[no-untyped-call]
        lines.append(
            f"{card.name}, {card.total_memory / 2**30:.0f} GiB, capability {card.major}."
            f"{card.minor}, CUDA {torch.version.cuda}, cuDNN {cudnn}"
        )
    lines.append(f"Products in TF32 or bfloat16: {'on' if rounds_products() else 'off'}")
    return "\n".join(lines)


def _check_path(
    report: CheckReport, path: Path, device: torch.device, dtypes: Sequence[torch.dtype]
) -> None:
    expected = cache(lambda: _solve(path.reference or path.solve, _REFERENCE))

    def compare(dtype: torch.dtype) -> str:
        found = _solve(path.solve, Place(device, dtype))
        if found.device != device:
            raise AssertionError(f"The result is on {found.device}, and not on {device}.")
        difference = float((found.cpu() - expected()).abs().max())
        tolerance = path.tolerance(dtype)
        if not difference <= tolerance:
            raise AssertionError(f"It differs by {difference:.1e}, where {tolerance:.1e} may pass.")
        return f"{difference:.0e}"

    for dtype in dtypes:
        report.run(f"{path.name}, {str(dtype).removeprefix('torch.')}", partial(compare, dtype))


def _solve(solve: Callable[[Place], Tensor], place: Place) -> Tensor:
    torch.manual_seed(0)
    return solve(place).detach()


if __name__ == "__main__":
    sys.exit(main())
