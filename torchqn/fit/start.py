"""Starting Levenberg-Marquardt on a function of residuals.

`FitSetup.start_one` starts one problem, and `FitSetup.chunks` as many rows of a batch at a time as
suit the memory. A problem that is too large is refused before its first Jacobian is taken.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.bounds import Box
from torchqn.core.device import fits_in_memory, free_memory, require_memory, widest_dtype
from torchqn.core.errors import CallPurpose
from torchqn.core.rowwise import ScalarStorage, may_hold, take, where
from torchqn.derivatives import Function
from torchqn.fit.cost import Cost
from torchqn.fit.evaluation import Evaluator, FitPoint, ignore_float_errors
from torchqn.fit.levenberg_marquardt import FitMethod, LevenbergMarquardtMethod, NetworkMethod
from torchqn.fit.linear import FEW_VARIABLES, summarise
from torchqn.linalg import in_fast_layout

# The most variables for which a compiled call sums JᵀJ itself. Beyond, a matrix product is quicker.
_MOST_FUSED_VARIABLES = 12
# The rows of the first chunk, which is chosen before the number of residuals is known.
_FIRST_ROWS = 4096
# The bytes of a chunk. A CPU's should stay in its cache, and another device's keep it busy.
_CHUNK_BYTES_ON_CPU = 2**27
_CHUNK_BYTES_ELSEWHERE = 2**31
# The same for a fused chunk on a CPU, whose Jacobians are counted but seldom taken.
_FUSED_CHUNK_BYTES_ON_CPU = 2**29

# What a problem holds, for the estimate of its memory.
_FIT_JACOBIANS = 3  # it keeps the last while the next is put together from its columns
_FIT_VECTORS = 12  # of m numbers
_ROBUST_VECTORS = 4  # more of them, for the weights of a robust loss
_SMALL_MATRICES = 12  # of about n × n numbers, with few variables
_SMALL_MATRIX_MARGIN = 4  # on their side, which covers the vectors of n numbers
_LARGE_MATRICES = 4  # of min(m, n)² numbers, with many variables
_MATRIX_FREE_VECTORS = 24  # of m + n numbers, in place of all the above


class FitSetup(NamedTuple):
    """A least-squares problem, or a batch of them, that has not been evaluated yet.

    Attributes:
        function: Gives the residuals, and holds the start and the bounds.
        cost: Maps the residuals to the number that is minimised.
        max_memory: Bytes that the matrices may take. None stands for the memory that is free.
        cure: What a MemoryError advises.
        may_use_products: Whether Jv and Jᵀu may stand in for a Jacobian that does not fit.
    """

    function: Function
    cost: Cost
    max_memory: float | None = None
    cure: str = "Minimise the squares with LBFGS"
    may_use_products: bool = False

    @ignore_float_errors()
    def start_one(self, damping: float | None = None) -> LevenbergMarquardtMethod:
        """Start one problem. The first damping is chosen to suit the start, unless it is given."""
        function = self.function
        self._ask_for_summaries()
        residuals = function.values(function.x0, function.rows, keep=True)
        is_matrix_free = self._needs_products()
        if not is_matrix_free:
            self._require_memory(1)
        is_fused = self._has_summary(residuals) and not is_matrix_free
        evaluator, point = self._first_point(
            function.rows, residuals, is_host=True, is_fused=is_fused, is_matrix_free=is_matrix_free
        )
        if not point.cost + abs(point.x).max() < math.inf:
            raise ValueError(
                f"The start or its cost is not finite. {int((~residuals.isfinite()).sum()):,} of "
                f"the {function.m:,} residuals are NaN or infinite. Check the data, and start "
                "where the model is defined."
            )
        if function.has_scales:
            return FitMethod(evaluator, point, damping)
        return NetworkMethod(evaluator, point, damping)

    def chunks(self) -> Iterator[FitMethod]:
        """Start each chunk of a batch in turn. A row that is not finite only gets its status."""
        function = self.function
        self._ask_for_summaries()
        begun = 0
        is_fused = False
        while begun < len(function.rows):
            was_guess = not function.m  # the size of a row is known only after the first call
            rows = function.rows[begun : begun + self._chunk_size(is_fused)]
            residuals = function.values(
                function.starts(rows), rows, visit=CallPurpose.START, keep=True
            )
            is_newly_fused = not (begun or is_fused) and self._has_summary(residuals)
            is_fused |= is_newly_fused
            is_small = len(rows) < min(self._chunk_size(is_fused), len(function.rows))
            if is_small and (is_newly_fused or (was_guess and not rows.is_cpu)):
                continue  # another pass costs less than the rounds of a small chunk

            rows = rows[: self._chunk_size(is_fused)]
            self._require_memory(len(rows))
            begun += len(rows)
            if len(residuals) != len(rows):
                residuals = residuals[: len(rows)]
            # No local may name the point, or it would live for as long as this generator waits.
            yield FitMethod(*self._first_point(rows, residuals, is_host=False, is_fused=is_fused))

    def _first_point(
        self,
        rows: Tensor,
        residuals: Tensor,
        is_host: bool,
        is_fused: bool,
        is_matrix_free: bool = False,
    ) -> tuple[Evaluator, FitPoint]:
        """Return the evaluator of these rows, and their start, which has these residuals."""
        function = self.function
        storage = ScalarStorage(residuals.device, self._wide_dtype, is_host)
        box = None if function.box is None else Box(*map(storage.keep, take(function.box, rows)))
        count, data_norm = function.data(rows)
        data_norm = storage.each(data_norm, len(rows))
        if is_host or isinstance(count, Tensor):  # a count that all rows share stays a number
            count = storage.each(count, len(rows))
        evaluator = Evaluator(
            function, self.cost, storage, rows, box, count, data_norm, is_fused, is_matrix_free
        )
        point = evaluator.point_with(in_fast_layout(storage.keep(function.starts(rows))), residuals)

        # Residuals whose squares underflow must not pass for an exact fit.
        has_vanished = point.cost < torch.finfo(storage.dtype).tiny
        if may_hold(has_vanished):
            has_underflowed = has_vanished & storage.keep(residuals.any(dim=1))
            point = point._replace(cost=where(has_underflowed, math.inf, point.cost))
        return evaluator, point

    def _ask_for_summaries(self) -> None:
        """Have a compiled function of few variables give JᵀJ and Jᵀr along with its values."""
        function = self.function
        has_few_variables = function.x0.shape[1] <= _MOST_FUSED_VARIABLES
        if function.replays and function.is_of_one_tensor and has_few_variables:
            function.replays.summarise = partial(summarise, self.cost, self._wide_dtype)

    def _has_summary(self, residuals: Tensor) -> bool:
        return bool(self.function.replays and self.function.replays.summary(residuals))

    def _needs_products(self) -> bool:
        """Return whether J does not fit in memory, while a fit on its products would."""
        function = self.function
        if not (self.may_use_products and function.jacobians.autograd_ways):
            return False
        fits = partial(fits_in_memory, device=function.x0.device, max_memory=self.max_memory)
        if fits(self._bytes_of_a_row()):
            return False
        numbers = _MATRIX_FREE_VECTORS * (function.m + function.x0.shape[1])
        return fits(numbers * function.dtype.itemsize)

    @property
    def _wide_dtype(self) -> torch.dtype:
        """The dtype of JᵀJ. It needs twice J's digits, but most GPUs take 30 times as long then."""
        x0 = self.function.x0
        is_cheap = x0.shape[1] <= FEW_VARIABLES or x0.is_cpu or self.function.has_scales
        return widest_dtype(x0.device) if is_cheap else self.function.dtype

    def _chunk_size(self, is_fused: bool) -> int:
        """Return how many rows of a batch to start at once."""
        function = self.function
        if not function.is_cheaper_with_fewer_rows:
            return len(function.rows)
        if not function.m:
            return _FIRST_ROWS
        device = function.x0.device
        if device.type == "cpu":
            room = _FUSED_CHUNK_BYTES_ON_CPU if is_fused else _CHUNK_BYTES_ON_CPU
        else:
            free = free_memory(device) or _CHUNK_BYTES_ELSEWHERE
            room = min(_CHUNK_BYTES_ELSEWHERE, free // 2)
        return max(1, int(min(room, self.max_memory or math.inf) // self._bytes_of_a_row()))

    def _bytes_of_a_row(self) -> int:
        """Estimate the most memory that one problem holds at a time."""
        function = self.function
        m = function.m
        n = function.x0.shape[1]
        columns = _FIT_JACOBIANS * n + _FIT_VECTORS if function.has_scales else 2 * n
        if n <= FEW_VARIABLES:
            wide_numbers = _SMALL_MATRICES * (n + _SMALL_MATRIX_MARGIN) ** 2
        else:
            wide_numbers = _LARGE_MATRICES * min(m, n) ** 2
        if self.cost.is_robust:
            wide_numbers += _ROBUST_VECTORS * m
        return columns * m * function.dtype.itemsize + wide_numbers * self._wide_dtype.itemsize

    def _require_memory(self, rows: int) -> None:
        """Raise MemoryError unless so many problems fit."""
        function = self.function
        needed = rows * self._bytes_of_a_row()
        sizes = f"{rows * function.m:,} residuals and {rows * function.x0.shape[1]:,} parameters"
        who = f"Least squares on {sizes}"
        require_memory(needed, function.x0.device, self.max_memory, who, "its Jacobian", self.cure)
