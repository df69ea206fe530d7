"""`python -m torchqn.check`: test torchqn on a device against the CPU, and time it beside torch.

Start at `main`. The command has two parts:

1. It solves a small problem for each main path through the library, and compares the solution with
   that of the CPU in float64. These cases are listed at the end of the file. Their solutions are of
   order one, and their data are drawn on the host, so that every device and dtype gets the same.
2. It trains one network with `LBFGS` and with `torch.optim.LBFGS`, against the clock.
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

_DESCRIPTION = "Test torchqn on a device against the CPU, time it beside torch, and print a report."
_ACCELERATORS = ("cuda", "xpu", "mps")  # in the order in which they are looked for
_NAME_WIDTH = 46  # of the report's first column
_FRAMES_SHOWN = 6  # the innermost of a traceback, which keeps a report short enough to paste

# A minimum is known to about √ε. This factor allows for the problem's conditioning.
_TOLERANCE_FACTOR = 30
# A trained network is known only as well as it fits: rounding soon sends two runs different ways.
_NETWORK_TOLERANCE = 0.1

# The sizes of the cases.
_VARIABLES = 20
_EQUATIONS = 300
_CURVES = 500
_POINTS_PER_CURVE = 30
_NETWORK_ITERATIONS = 80
_MEMORY_FOR_NO_JACOBIAN = 2**19  # bytes, which is too little for that of the equations

# The timing.
_TIMED_CALLS = 100
_WARM_UP_CALLS = 20  # enough to load every kernel, those of the factors of H₀ too
_TIMED_SAMPLES = 1000


class Placement(NamedTuple):
    """The device and the dtype in which a problem is solved."""

    device: torch.device
    dtype: torch.dtype

    def put(self, values: Tensor) -> Tensor:
        """Cast values on the host, since the device may lack their dtype, and then move them."""
        return values.to(self.dtype).to(self.device)


class Case(NamedTuple):
    """A problem and a way to solve it.

    Attributes:
        name: Its line in the report.
        solve: Returns the solution, and raises unless it succeeds.
        least_tolerance: The difference that may pass, however fine the dtype is.
        reference: What gives the expected solution on the CPU, if that is not `solve` too.
    """

    name: str
    solve: Callable[[Placement], Tensor]
    least_tolerance: float = 0.0
    reference: Callable[[Placement], Tensor] | None = None


class CheckReport:
    """Prints each check as it ends, so that even a crash leaves the lines before it."""

    def __init__(self) -> None:
        self._n_checks = 0
        self._failures: list[str] = []

    def run(self, name: str, check: Callable[[], str]) -> None:
        """Run a check, which returns what it has found. An error or a RuntimeWarning fails it."""
        self._n_checks += 1
        print(name.ljust(_NAME_WIDTH), end=" ", flush=True)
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
        n_passed = self._n_checks - len(self._failures)
        print(f"\n{n_passed} of {self._n_checks} checks passed, in {seconds:.0f} s.")
        return 1 if self._failures else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0 only if every check has passed."""
    parser = argparse.ArgumentParser(prog="python -m torchqn.check", description=_DESCRIPTION)
    parser.add_argument("--device", help="such as cuda:1; by default a GPU, if there is one")
    parser.add_argument("--no-compile", action="store_true", help="leave out the slowest checks")
    options = parser.parse_args(arguments)
    available = (kind for kind in _ACCELERATORS if torch.get_device_module(kind).is_available())
    name = options.device or next(available, "cpu")
    try:
        device = torch.zeros(1, device=name).device
    except Exception as error:  # its type depends on the backend and on how torch was built
        reason = str(error).partition("\n")[0]
        parser.error(f"torch {torch.__version__} cannot use the device {name!r}: {reason}")

    started = time.perf_counter()
    report = CheckReport()
    print(_describe_system(device))

    print("\nThe largest absolute difference of each solution from the CPU's in float64:")
    dtypes = list(dict.fromkeys([torch.float32, widest_dtype(device)]))
    for case in PLAIN_CASES:
        _check_case(report, case, device, dtypes)
    if not options.no_compile:
        for case in COMPILED_CASES:
            _check_case(report, case, device, [torch.float32])

    print(f"\nLBFGS beside torch.optim.LBFGS, for {_TIMED_CALLS} calls of the closure:")
    for width in timed_widths(device):
        report.run(f"Training, {width} units a layer", partial(_compare_timing, width, device))
    return report.conclude(time.perf_counter() - started)


def _describe_system(device: torch.device) -> str:
    """Return the versions, the hardware and the settings that a bug report needs."""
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


def _check_case(
    report: CheckReport, case: Case, device: torch.device, dtypes: Sequence[torch.dtype]
) -> None:
    """Solve a case on the device in each dtype, and compare it with the CPU in float64."""

    @cache  # made within a check, so that its failure is reported too
    def expected() -> Tensor:
        torch.manual_seed(0)
        solve = case.reference or case.solve
        return solve(Placement(torch.device("cpu"), torch.float64)).detach()

    def compare(dtype: torch.dtype) -> str:
        torch.manual_seed(0)
        solution = case.solve(Placement(device, dtype)).detach()
        if solution.device != device:
            raise AssertionError(f"The result is on {solution.device}, and not on {device}.")
        difference = float((solution.cpu() - expected()).abs().max())
        tolerance = max(case.least_tolerance, _TOLERANCE_FACTOR * torch.finfo(dtype).eps ** 0.5)
        if not difference <= tolerance:  # which NaN fails too
            raise AssertionError(f"It differs by {difference:.1e}, where {tolerance:.1e} may pass.")
        return f"{difference:.0e}, where {tolerance:.0e} may pass"

    for dtype in dtypes:
        report.run(f"{case.name}, {str(dtype).removeprefix('torch.')}", partial(compare, dtype))


# The timing.


class _TimedCall(NamedTuple):
    """One call of the closure, and the time from the start of training to its end."""

    loss: float  # first, so that the least of some calls is the best
    seconds: float


def timed_widths(device: torch.device) -> tuple[int, int]:
    """Return a width at which launching operations takes the time, and one at which work does."""
    return (64, 256) if device.type == "cpu" else (64, 2048)


def clock(device: torch.device) -> float:
    """Return the time in seconds, once the device has finished its queue."""
    if device.type == "mps":  # which is one device, and takes no argument
        torch.mps.synchronize()
    elif device.type != "cpu":
        torch.get_device_module(device).synchronize(device)
    return time.perf_counter()


def _compare_timing(width: int, device: torch.device) -> str:
    """Say how long a call takes with each optimizer, and how soon ours has torch's lowest loss."""
    torchs_lbfgs = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe")
    _time_training(torchqn.LBFGS, width, device, _WARM_UP_CALLS)
    _time_training(torchs_lbfgs, width, device, _WARM_UP_CALLS)
    ours = _time_training(torchqn.LBFGS, width, device, _TIMED_CALLS)
    theirs = _time_training(torchs_lbfgs, width, device, _TIMED_CALLS)
    if not min(ours).loss < ours[0].loss:
        raise AssertionError(f"The loss did not fall from {ours[0].loss:.2g}.")

    their_best = min(theirs)
    reached = next((call for call in ours if call.loss <= their_best.loss), None)
    when = "not reached" if reached is None else f"reached in {reached.seconds:.2f} s"
    our_summary, their_summary = (
        f"{1000 * calls[-1].seconds / len(calls):.2f} ms a call, loss {min(calls).loss:.1e}"
        for calls in (ours, theirs)
    )
    return (
        f"\n    torchqn: {our_summary}"
        f"\n    torch:   {their_summary}"
        f"\n    torch's loss, which took it {their_best.seconds:.2f} s, was {when}"
    )


def _time_training(
    make: Callable[..., torch.optim.Optimizer], width: int, device: torch.device, budget: int
) -> list[_TimedCall]:
    """Train a network by one step of the optimizer that `make` gives, for `budget` calls."""
    torch.manual_seed(0)
    model, inputs, targets = _regression(Placement(device, torch.float32), width, _TIMED_SAMPLES)
    evaluate = _closure_of(lambda: (model(inputs) - targets).square().mean())
    optimizer = make(
        model.parameters(), max_iter=budget, max_eval=budget, tolerance_grad=0, tolerance_change=0
    )
    calls: list[_TimedCall] = []

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = evaluate()
        calls.append(_TimedCall(loss.item(), clock(device) - started))
        return loss

    started = clock(device)
    optimizer.step(closure)  # type: ignore[arg-type]
    return calls[:budget]


# The problems, and what the cases share.


def _bowl(place: Placement) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """Return a convex loss that is not quadratic, of a vector or of each row; and a start."""
    n_terms = 3 * _VARIABLES
    matrix = place.put(torch.randn(_VARIABLES, n_terms) / _VARIABLES**0.5)
    data = place.put(torch.randn(n_terms))
    start = place.put(torch.zeros(_VARIABLES))
    return lambda x: (1 + (x @ matrix - data).square()).sqrt().sum(dim=-1), start


def _regression(
    place: Placement, width: int = 16, samples: int = 100
) -> tuple[nn.Module, Tensor, Tensor]:
    """Return a network of two hidden layers, some inputs, and a smooth function's values there."""
    inputs = 2 * torch.rand(samples, 3) - 1
    targets = inputs[:, :1] * inputs[:, 1:2] + (2 * inputs[:, 2:]).sin()
    hidden = (nn.Linear(3, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh())
    model = nn.Sequential(*hidden, nn.Linear(width, 1)).to(place.dtype).to(place.device)
    return model, place.put(inputs), place.put(targets)


def _equations(place: Placement) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """Return a system of equations whose Jacobian is well conditioned, and a start."""
    source = place.put(torch.randn(_EQUATIONS))
    return lambda x: (x.roll(1) / 2).tanh() + source - x, torch.zeros_like(source)


def _decay(times: Tensor, height: Tensor, rate: Tensor) -> Tensor:
    return height * torch.exp(-rate * times)


def _noisy_decays(place: Placement) -> tuple[Tensor, Tensor]:
    """Return some times, and a row of noisy values of `_decay` for each of many curves."""
    times = torch.linspace(0, 3, _POINTS_PER_CURVE)
    heights, rates = 1 + torch.rand(2, _CURVES, 1)
    curves = _decay(times, heights, rates) + 0.02 * torch.randn(_CURVES, _POINTS_PER_CURVE)
    return place.put(times), place.put(curves)


def _closure_of(loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """Return a closure for a loss, which leaves the clearing of the gradients to its caller."""

    def closure() -> Tensor:
        value = loss()
        value.backward()  # type: ignore[no-untyped-call]
        return value.detach()

    return closure


def _solution(result: Any) -> Tensor:
    """Return the x of a result of one problem or of a batch, or raise if any has failed."""
    if not torch.as_tensor(result.success).all():
        messages = {result.message} if isinstance(result.message, str) else set(result.message)
        raise AssertionError(f"The run did not succeed. {' '.join(sorted(messages))}")
    x: Tensor = result.x
    return x


# The cases. Each returns its solution, or for a network its outputs.


def _optimizer(make: Any, place: Placement, **options: Any) -> Tensor:
    loss, x = _bowl(place)
    optimizer = make([x.requires_grad_()], **options)
    return _solution(optimizer.solve(_closure_of(lambda: loss(x))))


def _checkpoint(place: Placement) -> Tensor:
    loss, x = _bowl(place)
    closure = _closure_of(lambda: loss(x))
    first = torchqn.LBFGS([x.requires_grad_()], max_iter=3)
    first.step(closure)
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    file.seek(0)
    resumed = torchqn.LBFGS([x])
    resumed.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
    return _solution(resumed.solve(closure))


def _network(make: Any, place: Placement, **options: Any) -> Tensor:
    model, inputs, targets = _regression(place)
    closure = _closure_of(lambda: mse_loss(model(inputs), targets))
    make(model.parameters(), **options).solve(closure, max_iter=_NETWORK_ITERATIONS)
    outputs: Tensor = model(inputs)
    return outputs


def _convolutions(place: Placement) -> Tensor:
    images = place.put(torch.randn(4, 1, 6, 6))
    targets = images[:, :, 1:-1, 1:-1].tanh()
    layers = (nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.Tanh(), nn.Conv2d(8, 1, 1))
    model = nn.Sequential(*layers).to(place.dtype).to(place.device)
    closure = _closure_of(lambda: mse_loss(model(images), targets))
    # cuDNN's TF32 is on by default, and would leave the loss only three digits.
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        torchqn.LBFGS(model.parameters()).solve(closure, max_iter=_NETWORK_ITERATIONS)
    outputs: Tensor = model(images)
    return outputs


def _batches_with_dropout(place: Placement) -> Tensor:
    """Return only the root mean square error, since each device draws other masks."""
    model, inputs, targets = _regression(place, samples=400)
    optimizer = torchqn.LBFGS(model.parameters())

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return mse_loss(model(dropout(x, p=0.02)), y)

    for _epoch in range(15):
        for batch in zip(inputs.chunk(4), targets.chunk(4), strict=True):
            optimizer.step(_closure_of(partial(loss, *batch)))
    return mse_loss(model(inputs), targets).sqrt()


def _one_random_draw(place: Placement) -> Tensor:
    """Return zeros, provided that every call gets the same random numbers from the device."""
    x = place.put(torch.zeros(_VARIABLES)).requires_grad_()
    draws = []

    def loss() -> Tensor:
        draws.append(torch.rand_like(x))
        return (x - draws[-1]).cosh().sum()

    return _solution(torchqn.LBFGS([x], redraw="never").solve(_closure_of(loss))) - draws[0]


def _autocast(place: Placement) -> Tensor:
    """Return the root mean square error. Autocast leaves the reference in float64 as it is."""
    model, inputs, targets = _regression(place)

    def loss() -> Tensor:
        with torch.autocast(place.device.type, torch.bfloat16):
            return mse_loss(model(inputs), targets)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*autocast")  # it may rightly be named for a stall
        torchqn.LBFGS(model.parameters()).solve(_closure_of(loss), max_iter=_NETWORK_ITERATIONS)
    return mse_loss(model(inputs), targets).sqrt()


def _levenberg_marquardt(place: Placement) -> Tensor:
    model, inputs, targets = _regression(place)
    residuals = partial(torchqn.per_sample, model, lambda net, x, y: net(x) - y, inputs, targets)
    torchqn.LevenbergMarquardt(model.parameters()).solve(residuals, max_iter=15)
    outputs: Tensor = model(inputs)
    return outputs


def _minimize(place: Placement, **options: Any) -> Tensor:
    loss, start = _bowl(place)
    return _solution(torchqn.minimize(loss, start, **options))


def _minimize_batch(place: Placement) -> Tensor:
    loss, _ = _bowl(place)
    starts = place.put(torch.randn(8, _VARIABLES))
    return _solution(torchqn.minimize_batch(loss, starts))


def _gradient_through_a_solution(place: Placement) -> Tensor:
    loss, start = _bowl(place)
    tilt = torch.zeros_like(start, requires_grad=True)
    x = _solution(torchqn.minimize(lambda x: loss(x) + tilt @ x, start, differentiable=True))
    return torch.autograd.grad(x.square().sum(), tilt)[0]


def _root(place: Placement, **options: Any) -> Tensor:
    equations, start = _equations(place)
    return _solution(torchqn.root(equations, start, **options))


def _least_squares(place: Placement, **options: Any) -> Tensor:
    equations, start = _equations(place)
    return _solution(torchqn.least_squares(lambda x: [equations(x), x / 2], start, **options))


def _curve_fit(place: Placement) -> Tensor:
    times, curves = _noisy_decays(place)
    parameters, _ = torchqn.curve_fit(_decay, times, curves[0], loss="huber", f_scale=0.05)
    return torch.as_tensor(parameters)


def _curve_fit_batch(place: Placement, **options: Any) -> Tensor:
    times, curves = _noisy_decays(place)
    return _solution(torchqn.curve_fit_batch(_decay, times, curves, **options))


PLAIN_CASES = [
    Case("LBFGS", partial(_optimizer, torchqn.LBFGS)),
    Case("LBFGS with bounds", partial(_optimizer, torchqn.LBFGS, bounds=(-0.2, 0.2))),
    Case("LBFGS from a checkpoint", _checkpoint),
    Case("BFGS", partial(_optimizer, torchqn.BFGS)),
    Case("SSBroyden with history_size", partial(_optimizer, torchqn.SSBroyden, history_size=8)),
    Case("SR1 in a trust region", partial(_optimizer, torchqn.SR1, line_search_fn="trust_region")),
    Case("Newton", partial(_optimizer, torchqn.Newton)),
    Case("LBFGS on a network", partial(_network, torchqn.LBFGS), _NETWORK_TOLERANCE),
    Case("LBFGS on convolutions", _convolutions, _NETWORK_TOLERANCE),
    Case("LBFGS on batches with dropout", _batches_with_dropout, _NETWORK_TOLERANCE),
    Case("LBFGS on one random draw", _one_random_draw),
    Case("LBFGS under autocast", _autocast, _NETWORK_TOLERANCE),
    Case("SSBroyden on a network", partial(_network, torchqn.SSBroyden), _NETWORK_TOLERANCE),
    Case("LevenbergMarquardt on a network", _levenberg_marquardt, _NETWORK_TOLERANCE),
    Case("minimize by Newton-CG", partial(_minimize, method="newton-cg")),
    Case(
        "minimize with a constraint",
        partial(_minimize, constraints=torchqn.Constraint(lambda x: x @ x, upper=0.5)),
    ),
    Case("minimize_batch", _minimize_batch),
    Case("Gradient through a solution", _gradient_through_a_solution),
    Case("root by Newton", partial(_root, method="newton")),
    Case("root by Krylov", partial(_root, method="krylov")),
    Case("root by Anderson", partial(_root, method="anderson")),
    Case("least_squares", _least_squares),
    Case(
        "least_squares with no Jacobian",
        partial(_least_squares, max_memory=_MEMORY_FOR_NO_JACOBIAN),
    ),
    Case("curve_fit", _curve_fit),
    Case("curve_fit_batch", _curve_fit_batch),
]
COMPILED_CASES = [
    Case(
        "LBFGS on a network, compile=True",
        partial(_network, torchqn.LBFGS, compile=True),
        _NETWORK_TOLERANCE,
        reference=partial(_network, torchqn.LBFGS),
    ),
    Case(
        "curve_fit_batch, compile=True",
        partial(_curve_fit_batch, compile=True),
        reference=_curve_fit_batch,
    ),
]


if __name__ == "__main__":
    sys.exit(main())
