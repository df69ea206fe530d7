"""Residuals as a function of rows of variables, with their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.device.precision import widest_dtype
from torchqn.device.rowwise import dots, mix
from torchqn.device.space import as_real, magnitudes, uneven
from torchqn.device.transfer import send
from torchqn.objective import jacobian
from torchqn.objective.box import Box
from torchqn.objective.domain import TrialErrors, is_outside_domain

_MOST_ROWS_A_COLUMN = 100  # beyond it, differences beat a backward pass for each residual
_CHUNK_RESIDUALS = 2**18  # on the CPU, so that a graph's values stay in the cache


def as_tensor(output: Any, x: Tensor) -> Tensor:
    """One block of residuals. A plain number has no dtype of its own, and gets that of x."""
    if isinstance(output, np.ndarray | np.number):
        dtype = np.result_type(output.dtype, np.float32)
        values = torch.from_numpy(np.array(output, dtype=dtype))
        if widest_dtype(x.device) == torch.float32:
            values = values.to(torch.complex64 if values.is_complex() else torch.float32)
        return values.to(x.device)
    if isinstance(output, int | float):
        return send(output, x.dtype, x.device)
    if not isinstance(output, Tensor):
        raise TypeError(f"The function must return a tensor or a list of tensors, got {output!r}.")
    return output


def join_residuals(output: Any, x: Tensor) -> Tensor:
    """What a function returned for the rows of x, as real numbers with a row for each."""
    if isinstance(output, list | tuple) and output:
        return torch.cat([join_residuals(part, x) for part in output], dim=1)
    output, rows = as_tensor(output, x), len(x)
    if rows > 1 and output.shape[:1] != (rows,):
        raise ValueError(
            f"fun was given {rows} rows, and returned shape {tuple(output.shape)}. It must return "
            "a row of residuals for each; with batch_args, take every row's data from those."
        )
    return as_real(output).reshape(rows, -1).to(x.device)


class Residuals(ABC):
    """Derivatives come from autograd in the cheaper direction, or else from differences."""

    has_units = True  # whether the variables may each have a scale of their own

    def __init__(
        self, x0: Tensor, eps: float, dtype: torch.dtype, trial_errors: TrialErrors
    ) -> None:
        """`dtype` is that in which the residuals and their Jacobian are returned."""
        self.x0, self.eps, self._dtype, self._trial_errors = x0, eps, dtype, trial_errors
        self.calls = torch.ones(len(x0), dtype=torch.int64, device=x0.device)
        self._ways = ["columns", "rows", "differences"]
        self._checked = False
        first, _ = self._call(x0, torch.arange(len(x0), device=x0.device), graph=False)
        if not first.numel():
            raise ValueError("There are no residuals. Return at least one.")
        if first.is_floating_point():
            self.eps = max(eps, torch.finfo(first.dtype).eps)
        self.first = send(first.detach(), dtype, x0.device).clone()
        m, n = first.shape[1], x0.shape[1]
        if m <= n:
            self._ways.remove("columns")
        elif m > _MOST_ROWS_A_COLUMN * n:
            self._ways.remove("rows")

    @abstractmethod
    def _call(self, x: Tensor, rows: Tensor, graph: bool) -> tuple[Tensor, Sequence[Tensor]]:
        """The residuals, and with a `graph` the leaves that stand for x in it."""

    @property
    def accuracy(self) -> float:
        """Of the Jacobian's entries."""
        return float(self.eps ** (2 / 3) if self._ways[0] == "differences" else self.eps)

    def values(self, x: Tensor, rows: Tensor) -> Tensor:
        """NaN outside the function's domain."""
        try:
            return self._counted(x, rows, graph=False)[0].detach().to(self._dtype, copy=True)
        except Exception as error:
            if not is_outside_domain(error, self._trial_errors):
                raise
            return self.first.new_full((len(x), self.first.shape[1]), torch.nan)

    def linearise(self, x: Tensor, rows: Tensor, box: Box | None) -> tuple[Tensor, Tensor]:
        """The residuals and their Jacobian, of shape (rows, m, n)."""
        while self._ways[0] != "differences":
            try:
                residuals, matrix = self._by_autograd(x, rows)
            except RuntimeError as error:
                # For a network, differences would take an evaluation for every weight.
                last = self._ways[1] == "differences" and not self.has_units
                if last or isinstance(error, torch.OutOfMemoryError):
                    raise
                del self._ways[0]  # NumPy inside, say; a real fault is raised again below
                continue
            residuals = residuals.detach().to(self._dtype, copy=True)
            matrix = matrix.to(self._dtype)
            if not self._checked and self._misses_a_slope(x, rows, box, residuals, matrix):
                self._ways = ["differences"]
                break
            self._checked = True
            # As at the end of a square root, where a difference still gives a lead.
            if len(bad := (~matrix.sum(dim=(1, 2)).isfinite()).nonzero()[:, 0]):
                own = x[bad], rows[bad], box and box.take(bad), residuals[bad]
                matrix[bad] = self._by_differences(*own)
            return residuals, matrix
        residuals = self.values(x, rows)
        return residuals, self._by_differences(x, rows, box, residuals)

    def pull_back(
        self, x: Tensor, rows: Tensor, weigh: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """r and Jᵀ weigh(r). Both are NaN outside the function's domain."""
        if self._ways[0] == "differences":
            residuals, matrix = self.linearise(x, rows, None)
            return residuals, mix(weigh(residuals), matrix)
        try:
            output, leaves = self._counted(x, rows, graph=True)
        except Exception as error:
            if not is_outside_domain(error, self._trial_errors):
                raise
            return torch.full_like(self.first[: len(x)], torch.nan), torch.full_like(x, torch.nan)
        residuals = output.detach().to(self._dtype, copy=True)
        if not output.requires_grad:
            return residuals, torch.zeros_like(x)
        weights = weigh(residuals).to(output.dtype)
        parts = torch.autograd.grad(output, leaves, weights, allow_unused=True)
        return residuals, jacobian.concatenate(parts, leaves, 1).reshape(x.shape)

    def _counted(self, x: Tensor, rows: Tensor, graph: bool) -> tuple[Tensor, Sequence[Tensor]]:
        self.calls[rows] += 1
        output, leaves = self._call(x, rows, graph)
        if output.shape[1] != self.first.shape[1]:
            raise ValueError(
                f"There are {output.shape[1]} residuals, and before there were "
                f"{self.first.shape[1]}. Their number must stay the same."
            )
        return output, leaves

    def _by_autograd(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        output, leaves = self._counted(x, rows, graph=True)
        if self._ways[0] == "rows":
            return output, jacobian.by_rows(output, leaves)
        return output, jacobian.by_columns(output, leaves, check=not self._checked)

    def _misses_a_slope(
        self, x: Tensor, rows: Tensor, box: Box | None, residuals: Tensor, matrix: Tensor
    ) -> bool:
        """Whether a difference shows an effect that J lacks, as after `float` or `math.exp`.

        Variables without any slope are tried by themselves, since the others could drown them.
        Only a function of one problem can pass a part of a variable's effect through a number.
        """
        if not self.has_units:
            return False
        silent, steps = ~matrix.any(dim=1), self._steps(x)
        trials = [steps * silent] if bool(silent.any()) else []
        for step in trials + ([steps * uneven(x)] if len(x) == 1 else []):
            ends = [box.project(end) if box else end for end in (x + step, x - step)]
            ahead, behind = (self.values(end, rows) for end in ends)
            odd = ahead - behind
            # What J does not explain of the second difference: curvature, kinks and rounding.
            lopsided = dots(matrix, (ends[0] + ends[1] - 2 * x).to(matrix))
            even = ahead + behind - 2 * residuals - lopsided
            missed = (odd - dots(matrix, (ends[0] - ends[1]).to(matrix))).norm(dim=1)
            size = odd.norm(dim=1)
            if bool(((size > 0) & (missed > 10 * even.norm(dim=1) + size / 100)).any()):
                return True
        return False

    def _steps(self, x: Tensor) -> Tensor:
        sizes = magnitudes(x, x.abs().amax(dim=1, keepdim=True), self.eps)
        steps: Tensor = x.abs().where(x != 0, sizes) * self.eps ** (1 / 3)
        return steps

    def _by_differences(
        self, x: Tensor, rows: Tensor, box: Box | None, residuals: Tensor
    ) -> Tensor:
        function = partial(self.values, rows=rows)
        return jacobian.by_differences(function, x, residuals, self._steps(x), box)


class FunctionResiduals(Residuals):
    """Of a function that takes rows of x, and their indices."""

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Any],
        x0: Tensor,
        eps: float,
        dtype: torch.dtype,
        trial_errors: TrialErrors,
        takes_few_rows: bool = False,
    ) -> None:
        self._function, self._takes_few_rows = function, takes_few_rows
        super().__init__(x0, eps, dtype, trial_errors)

    def _by_autograd(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        size = max(1, _CHUNK_RESIDUALS // self.first.shape[1])
        if not (self._takes_few_rows and x.is_cpu and len(x) > size):
            return super()._by_autograd(x, rows)
        residuals = self.first.new_empty(len(x), self.first.shape[1])
        matrix = residuals.new_empty(*x.shape, residuals.shape[1]).mT
        for start in range(0, len(x), size):
            part = slice(start, start + size)
            residuals[part], matrix[part] = super()._by_autograd(x[part], rows[part])
        return residuals, matrix

    def _call(self, x: Tensor, rows: Tensor, graph: bool) -> tuple[Tensor, Sequence[Tensor]]:
        # Gradients stay on, since a residual may itself be a derivative.
        with torch.enable_grad():
            leaf = x.detach().requires_grad_(graph)
            return join_residuals(self._function(leaf.clone(), rows), x), [leaf]
