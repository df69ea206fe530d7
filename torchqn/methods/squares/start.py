"""Starting fits: as many at once as suit the memory, or a refusal before the first Jacobian."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.memory import fits_in_memory, free_memory, require_memory
from torchqn.device.precision import widest_dtype
from torchqn.device.rowwise import Home, may_hold, take, where
from torchqn.linalg.small import compact
from torchqn.methods.squares.fused import MOST_FUSED, summarise
from torchqn.methods.squares.iteration import DampedGaussNewton, as_tensors_do
from torchqn.methods.squares.linear import FEW_VARIABLES
from torchqn.methods.squares.matrix_free import VECTORS
from torchqn.methods.squares.robust import Cost
from torchqn.methods.squares.sites import Evaluator, Site
from torchqn.problem.box import Box
from torchqn.problem.errors import Visit
from torchqn.problem.function import Function

_FIRST_ROWS = 4096  # before the number of residuals is known
# Of the rows in hand. A CPU's should stay in its cache, and another device's keep it busy.
_BYTES_AT_ONCE, _BYTES_ELSEWHERE = 2**27, 2**31
_BYTES_FUSED = 2**29  # of which the Jacobians are seldom taken


class Start(NamedTuple):
    function: Function
    cost: Cost
    max_memory: float | None = None
    cure: str = "Minimise the squares with LBFGS"
    may_use_products: bool = False  # in place of a Jacobian that does not fit

    @as_tensors_do()
    def alone(self, damping: float | None = None) -> DampedGaussNewton:
        """The first damping is chosen to suit the start, unless it is given."""
        function = self._fused()
        first = function.values(function.x0, function.rows, keep=True)
        if not (is_matrix_free := self._needs_products()):
            self._require_memory(1)
        is_fused = self._has_summary(first) and not is_matrix_free
        evaluator, site = self._evaluate(function.rows, first, True, is_fused)
        evaluator = evaluator._replace(is_matrix_free=is_matrix_free)
        if not site.cost + abs(site.x).max() < math.inf:
            raise ValueError(
                f"The start or its cost is not finite. {int((~first.isfinite()).sum()):,} of the "
                f"{function.m:,} residuals are NaN or infinite. Check the data, and start where "
                "the model is defined."
            )
        return DampedGaussNewton(evaluator, site, damping)

    def chunks(self) -> Iterator[DampedGaussNewton]:
        """Of a batch, in which a row that is not finite only gets its status."""
        function, begun, is_fused = self._fused(), 0, False
        while begun < len(function.rows):
            was_guess = not function.m  # the size of a row is known only after the first call
            rows = function.rows[begun : begun + self._rows_at_once(is_fused)]
            first = function.values(function.starts(rows), rows, visit=Visit.START, keep=True)
            is_new = not (begun or is_fused) and self._has_summary(first)
            is_fused |= is_new
            is_small = len(rows) < min(self._rows_at_once(is_fused), len(function.rows))
            if is_small and (is_new or (was_guess and not rows.is_cpu)):
                continue  # another pass costs less than the rounds of a small chunk
            rows = rows[: self._rows_at_once(is_fused)]
            self._require_memory(len(rows))
            begun += len(rows)
            first = first if len(first) == len(rows) else first[: len(rows)]
            yield DampedGaussNewton(*self._evaluate(rows, first, False, is_fused))

    def _needs_products(self) -> bool:
        function = self.function
        fits = partial(fits_in_memory, device=function.x0.device, max_memory=self.max_memory)
        if not (self.may_use_products and function.jacobians.ways) or fits(self._bytes_of_a_row()):
            return False
        return fits(VECTORS * (function.m + function.x0.shape[1]) * function.dtype.itemsize)

    def _fused(self) -> Function:
        function = self.function
        if function.replays and function.is_of_one_tensor and function.x0.shape[1] <= MOST_FUSED:
            function.replays.summarise = partial(summarise, self.cost, self._dtype)
        return function

    def _has_summary(self, values: Tensor) -> bool:
        return bool(self.function.replays and self.function.replays.summary(values))

    def _evaluate(
        self, rows: Tensor, first: Tensor, is_host: bool, is_fused: bool
    ) -> tuple[Evaluator, Site]:
        function, home = self.function, Home(first.device, self._dtype, is_host)
        box = function.box and Box(*map(home.keep, take(function.box, rows)))
        count, size = function.data(rows)
        size = home.each(size, len(rows))
        if is_host or isinstance(count, Tensor):  # a count that all rows share stays a number
            count = home.each(count, len(rows))
        evaluator = Evaluator(function, self.cost, home, rows, box, count, size, is_fused)
        site = evaluator.site(compact(home.keep(function.starts(rows))), first)
        if may_hold(lost := site.cost < torch.finfo(home.dtype).tiny):  # squares that have vanished
            site = site._replace(
                cost=where(lost & home.keep(first.any(dim=1)), math.inf, site.cost)
            )
        return evaluator, site

    @property
    def _dtype(self) -> torch.dtype:
        """JᵀJ needs twice the digits of J, but most GPUs take thirty times as long for them."""
        x0 = self.function.x0
        is_cheap = x0.shape[1] <= FEW_VARIABLES or x0.is_cpu or self.function.has_scales
        return widest_dtype(x0.device) if is_cheap else self.function.dtype

    def _rows_at_once(self, is_fused: bool) -> int:
        function, device = self.function, self.function.x0.device
        if not function.takes_few_rows:
            return len(function.rows)
        if not function.m:
            return _FIRST_ROWS
        room = (
            (_BYTES_FUSED if is_fused else _BYTES_AT_ONCE)
            if device.type == "cpu"
            else min(_BYTES_ELSEWHERE, (free_memory(device) or _BYTES_ELSEWHERE) // 2)
        )
        return max(1, int(min(room, self.max_memory or math.inf) // self._bytes_of_a_row()))

    def _bytes_of_a_row(self) -> int:
        function = self.function
        m, n = function.m, function.x0.shape[1]
        # A fit holds its last Jacobian while the next is put together from its columns.
        jacobians = (3 * n + 12 if function.has_scales else 2 * n) * m
        squares = 12 * (n + 4) ** 2 if n <= FEW_VARIABLES else 4 * min(m, n) ** 2
        weights = 4 * m * self.cost.is_robust
        return jacobians * function.dtype.itemsize + (squares + weights) * self._dtype.itemsize

    def _require_memory(self, rows: int) -> None:
        function, needed = self.function, rows * self._bytes_of_a_row()
        sizes = f"{rows * function.m:,} residuals and {rows * function.x0.shape[1]:,} parameters"
        who = f"Least squares on {sizes}"
        require_memory(needed, function.x0.device, self.max_memory, who, "its Jacobian", self.cure)
