"""Logging each iteration to TensorBoard."""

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

_TAGS = {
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


class TensorBoardLogger:
    """Logs an optimizer's iterations from now until `close`, or the end of a `with` block.

    With a `process_group`, create it on every rank; only rank 0 writes. What cannot be logged
    gives one warning, and the run goes on.

    Args:
        optimizer: Any torchqn optimizer, or Accelerate's wrapper of one.
        writer: A folder, or a `SummaryWriter`, which is flushed at the end but left open.
        spectrum_every: Also log the eigenvalues of H and its condition number at every
            multiple of this many iterations. It costs O(n³), or O(m²n) with a history of m.
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        writer: "str | os.PathLike[str] | SummaryWriter",
        *,
        spectrum_every: int | None = None,
    ) -> None:
        watched = unwrap(optimizer)
        if watched is None:
            raise TypeError(f"TensorBoardLogger needs a torchqn optimizer, got {type(optimizer)}.")
        if spectrum_every is not None:
            check_count("spectrum_every", spectrum_every, least=1)
        self._owns_writer = isinstance(writer, str | os.PathLike)
        if not (self._owns_writer or hasattr(writer, "add_scalar")):
            raise TypeError(f"writer must be a folder or a SummaryWriter, got {type(writer)}.")
        self._spectrum_every = spectrum_every
        self._failed: set[str] = set()
        self._writer: Any = None
        if watched.internals.ranks.rank == 0:
            self._writer = _open(writer) if isinstance(writer, str | os.PathLike) else writer
        self._watched = watched
        self._last_message: str | None = None
        self._handles = [
            watched.register_iteration_hook(self._log),
            watched.register_observer(self),
        ]

    def close(self) -> None:
        """Stop logging, and write out what is pending."""
        for handle in self._handles:
            handle.remove()
        writer, self._writer = self._writer, None
        if writer is not None:
            with self._never_failing("its scalars"):
                writer.flush()
                if self._owns_writer:
                    writer.close()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def draw_began(self, first_loss: float, confirmed: float | None) -> None:
        """For the optimizer to call. It is not public, and may change."""
        scalars = {"draw/first_loss": first_loss}
        if confirmed is not None:
            scalars["draw/confirmed"] = confirmed
        self._log_scalars(scalars, self._watched.internals.counts.n_iter)

    def call_ended(self, result: Result) -> None:
        """For the optimizer to call. It is not public, and may change."""
        counts = self._watched.internals.counts
        scalars = {
            "run/status": result.status.value,
            "run/calls": result.n_eval,
            "run/all_calls": counts.func_evals,
        }
        self._log_scalars(scalars, counts.n_iter)
        message = f"{result.status.name}: {result.message}"
        if message != self._last_message and hasattr(self._writer, "add_text"):
            self._last_message = message
            with self._never_failing("its scalars"):
                self._writer.add_text("run/message", message, counts.n_iter)

    def _log_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        """Write the values that are known. An averaged step may not have measured all."""
        with self._never_failing("its scalars"):
            if self._writer is not None:
                for tag, value in scalars.items():
                    if not math.isnan(value):
                        self._writer.add_scalar(tag, value, step)

    def _log(self, optimizer: ObservableOptimizer, iteration: Iteration) -> None:
        scalars = {tag: getattr(iteration, name) for tag, name in _TAGS.items()}
        self._log_scalars({**scalars, **optimizer.internals.scalars}, iteration.n_iter)
        if self._spectrum_every and iteration.n_iter % self._spectrum_every == 0:
            with self._never_failing("the spectrum"):
                self._log_spectrum(_spectrum_sizes(optimizer.internals), iteration.n_iter)

    @contextmanager
    def _never_failing(self, what: str) -> Iterator[None]:
        """A run is worth more than its log."""
        try:
            yield
        except Exception as error:
            if what not in self._failed:
                self._failed.add(what)
                message = f"TensorBoardLogger could not log {what}, and the run goes on: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _log_spectrum(self, sizes: Tensor, step: int) -> None:
        if self._writer is None or not sizes.any():
            return
        # Eigenvalues span many decades, which a linear histogram would show as one bar.
        logs = sizes[sizes > 0].log10()
        edges = np.linspace(float(logs.min()) - 0.01, float(logs.max()) + 0.01, 65)
        self._writer.add_histogram("curvature/log10_spectrum", logs, step, bins=edges)
        smallest, largest = float(sizes.min()), float(sizes.max())
        condition = largest / smallest if smallest else math.inf
        self._writer.add_scalar("curvature/condition_number", condition, step)


def _spectrum_sizes(internals: Internals) -> Tensor:
    """The finite eigenvalues of H without their signs, on the host. Every rank must join."""
    curvature = internals.state.learnt
    if curvature is None:
        return torch.zeros(0, device="cpu")
    needed = curvature.spectrum_numbers() * curvature.space.dtype.itemsize
    device, cure, refusal = curvature.space.device, "Leave spectrum_every out", None
    try:
        require_memory(needed, device, internals.max_memory, "The logger", "the spectrum", cure)
    except MemoryError as error:
        refusal = error
    if internals.ranks.any(refusal is not None, device):
        raise refusal or MemoryError(f"Another rank has no room for the spectrum. {cure}.")
    with torch.no_grad(), FullPrecision(device):
        sizes = to_host(curvature.spectrum().abs())
    return sizes[sizes.isfinite()]


def _open(folder: "str | os.PathLike[str]") -> "SummaryWriter":
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise ImportError(
            "TensorBoardLogger needs the tensorboard package: pip install tensorboard"
        ) from error
    return SummaryWriter(os.fspath(folder))
