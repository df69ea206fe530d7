"""`TensorBoardLogger`, which writes each iteration to TensorBoard.

It hears of iterations through an ordinary hook, and of each draw and each call's end as an
observer. docs/tensorboard.md lists the tags.
"""

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchqn.core.checks import check_count
from torchqn.core.device import FullPrecision, require_memory, to_host
from torchqn.core.result import Iteration, Result
from torchqn.optimizers import Internals, ObservableOptimizer, unwrap

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# The field of `Iteration` that each tag shows.
_FIELDS_BY_TAG = {
    "loss": "loss",
    "gradient_norm": "grad_norm",
    "step/size": "step_size",
    "step/length": "step_length",
    "line_search/evaluations": "n_eval",
    "curvature/ys": "ys",
    "curvature/along_step": "curvature",
    "curvature/h_scale": "scale",
    "curvature/skipped_updates": "n_skipped",
    "curvature/restarts": "n_restarts",
}
_HISTOGRAM_BINS = 64
_HISTOGRAM_MARGIN = 0.01  # in decades on each side, so that equal eigenvalues still span a range
_CALLER_OF_CONTEXT = 3  # the `stacklevel` past a context manager's own frame and `contextlib`'s


class TensorBoardLogger:
    """Logs an optimizer's iterations from now until `close`, or the end of a `with` block.

    With a `process_group`, create it on every rank; only rank 0 writes. What cannot be logged
    gives one warning, and the run goes on.

    Args:
        optimizer: Any torchqn optimizer, or Accelerate's wrapper of one.
        writer: A folder, or a `SummaryWriter`, which is flushed at the end but left open.
        spectrum_every: Also log the eigenvalues of H and its condition number at every
            multiple of this many iterations. It costs O(n³), or O(m²n) with a history of m.

    Examples:
        >>> import tempfile, torch, torchqn
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = torchqn.LevenbergMarquardt([x])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with torchqn.TensorBoardLogger(optimizer, folder):
        ...         result = optimizer.solve(lambda: x.exp() - 2)
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        writer: "str | os.PathLike[str] | SummaryWriter",
        *,
        spectrum_every: int | None = None,
    ) -> None:
        unwrapped = unwrap(optimizer)
        if unwrapped is None:
            raise TypeError(f"TensorBoardLogger needs a torchqn optimizer, got {type(optimizer)}.")
        if spectrum_every is not None:
            check_count("spectrum_every", spectrum_every, least=1)
        self._owns_writer = isinstance(writer, str | os.PathLike)
        if not (self._owns_writer or hasattr(writer, "add_scalar")):
            raise TypeError(f"writer must be a folder or a SummaryWriter, got {type(writer)}.")
        self._optimizer = unwrapped
        self._spectrum_every = spectrum_every
        self._warned_about: set[str] = set()
        self._last_message: str | None = None
        self._writer: Any = None  # on the other ranks, and once closed
        if unwrapped.internals.ranks.rank == 0:
            self._writer = _open_writer(writer) if isinstance(writer, str | os.PathLike) else writer
        self._handles = [
            unwrapped.register_iteration_hook(self._log_iteration),
            unwrapped.register_observer(self),
        ]

    def close(self) -> None:
        """Stop logging, and write out what is pending."""
        for handle in self._handles:
            handle.remove()
        writer = self._writer
        self._writer = None
        if writer is not None:
            with self._errors_as_warning("its scalars"):
                writer.flush()
                if self._owns_writer:
                    writer.close()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def draw_began(self, first_loss: float, confirmed: float | None) -> None:
        """Log the start of a draw. The optimizer calls this; it is not public, and may change."""
        scalars = {"draw/first_loss": first_loss}
        if confirmed is not None:
            scalars["draw/confirmed"] = confirmed
        self._log_scalars(scalars, self._optimizer.internals.state.counts.n_iter)

    def call_ended(self, result: Result[float]) -> None:
        """Log the end of a call. The optimizer calls this; it is not public, and may change."""
        counts = self._optimizer.internals.state.counts
        scalars = {
            "run/status": result.status.value,
            "run/calls": result.n_eval,
            "run/all_calls": counts.func_evals,
        }
        self._log_scalars(scalars, counts.n_iter)
        message = f"{result.status.name}: {result.message}"
        if message != self._last_message and hasattr(self._writer, "add_text"):
            self._last_message = message
            with self._errors_as_warning("its scalars"):
                self._writer.add_text("run/message", message, counts.n_iter)

    def _log_iteration(self, optimizer: ObservableOptimizer, iteration: Iteration) -> None:
        scalars = {tag: getattr(iteration, name) for tag, name in _FIELDS_BY_TAG.items()}
        self._log_scalars({**scalars, **optimizer.internals.scalars}, iteration.n_iter)
        if self._spectrum_every and iteration.n_iter % self._spectrum_every == 0:
            with self._errors_as_warning("the spectrum"):
                self._log_spectrum(_absolute_eigenvalues(optimizer.internals), iteration.n_iter)

    def _log_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        """Write the values that are not NaN. An averaged step may not have measured all."""
        with self._errors_as_warning("its scalars"):
            if self._writer is not None:
                for tag, value in scalars.items():
                    if not math.isnan(value):
                        self._writer.add_scalar(tag, value, step)

    def _log_spectrum(self, eigenvalues: Tensor, step: int) -> None:
        """Write a histogram of these absolute eigenvalues, and the condition number."""
        if self._writer is None or not eigenvalues.any():
            return
        # Eigenvalues span many decades, which a linear histogram would show as one bar.
        logs = eigenvalues[eigenvalues > 0].log10()
        first_edge = float(logs.min()) - _HISTOGRAM_MARGIN
        last_edge = float(logs.max()) + _HISTOGRAM_MARGIN
        edges = np.linspace(first_edge, last_edge, _HISTOGRAM_BINS + 1)
        self._writer.add_histogram("curvature/log10_spectrum", logs, step, bins=edges)
        smallest = float(eigenvalues.min())
        largest = float(eigenvalues.max())
        condition = largest / smallest if smallest else math.inf
        self._writer.add_scalar("curvature/condition_number", condition, step)

    @contextmanager
    def _errors_as_warning(self, what: str) -> Iterator[None]:
        """Turn any error into one warning for each `what`, so that logging never ends a run."""
        try:
            yield
        except Exception as error:
            if what not in self._warned_about:
                self._warned_about.add(what)
                message = f"TensorBoardLogger could not log {what}, and the run goes on: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=_CALLER_OF_CONTEXT)


def _absolute_eigenvalues(internals: Internals) -> Tensor:
    """Return the finite eigenvalues of H without their signs, on the host. Every rank must call."""
    curvature = internals.state.ready_curvature
    if curvature is None:
        return torch.zeros(0, device="cpu")
    device = curvature.space.device
    needed = curvature.spectrum_numbers() * curvature.space.dtype.itemsize
    advice = "Leave spectrum_every out"
    memory_error = None
    try:
        require_memory(needed, device, internals.max_memory, "The logger", "the spectrum", advice)
    except MemoryError as error:
        memory_error = error
    # All ranks must give up together, or the others would wait for this one.
    if internals.ranks.any(memory_error is not None, device):
        raise memory_error or MemoryError(f"Another rank has no room for the spectrum. {advice}.")
    with torch.no_grad(), FullPrecision(device):
        eigenvalues = to_host(curvature.spectrum().abs())
    return eigenvalues[eigenvalues.isfinite()]


def _open_writer(folder: "str | os.PathLike[str]") -> "SummaryWriter":
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise ImportError(
            "TensorBoardLogger needs the tensorboard package: pip install tensorboard"
        ) from error
    return SummaryWriter(os.fspath(folder))
