"""The closure of `AugmentedLagrangian`, at the present point and at probes beside it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.device.precision import coarsest_eps
from torchqn.device.space import norm, random_signs
from torchqn.linalg.operator import Operator
from torchqn.problem.box import Box, inside, unblocked
from torchqn.problem.closure.parameters import FlatParameters
from torchqn.problem.constraints import Evaluation
from torchqn.problem.errors import Visit, attempt, derivative_or_none

_NOISE_PROBES = 8
_FIT_TOLERANCE, _FIT_PRODUCTS = 1e-3, 50


class Curvatures(NamedTuple):
    """Along one random step. With many variables they estimate traces."""

    of_lagrangian: float
    of_slope: float  # that would undo the loss's slope over the variables' own sizes
    of_penalties: Tensor  # of each d²/2

    @property
    def of_loss(self) -> float:
        """The size of the loss's own, even where that is linear."""
        return abs(self.of_lagrangian) + self.of_slope


class Constrained:
    """`at` has the values at `x`, with the loss as one to be minimised."""

    def __init__(
        self, closure: Callable[[], Any], flat: FlatParameters, box: Box | None, sign: int
    ) -> None:
        self.closure, self.box, self.sign, self.calls = closure, box, sign, 0
        self.parameters, self._flat = list(flat.parameters), flat
        with torch.no_grad():
            self.x = flat.read()
        self._has_graph = False

    @property
    def eps(self) -> float:
        return coarsest_eps(self.x, self.at.values)

    def evaluate(self) -> Evaluation:
        """Wherever the parameters are."""
        self.calls += 1
        with torch.enable_grad():
            at = Evaluation.of(self.closure())
            return at if self.sign > 0 else at._replace(loss=-at.loss)

    def move_to(self, x: Tensor) -> None:
        self.x = self.place(inside(self.box, x))
        self.at, self._has_graph = self.evaluate(), True

    def place(self, x: Tensor) -> Tensor:
        self.spend()  # writing spoils the graph
        with torch.no_grad():
            self._flat.write(x)
        return x

    def spend(self) -> Evaluation | None:
        """Give up `at` with its graph, if it still has one."""
        if not self._has_graph:
            return None
        at, self._has_graph = self.at, False
        self.at = at._replace(loss=at.loss.detach(), values=at.values.detach())
        return at

    def gradient(self, of_loss: float, weights: Tensor) -> Tensor:
        """Of this multiple of the loss, plus the values with these weights."""
        return self._with_graph().pull_back(self.parameters, of_loss, weights)

    def row_norms(self, sizes: Tensor) -> Tensor:
        return self._with_graph().row_norms(self.parameters, sizes)

    def refined(self, multipliers: Tensor, scales: Tensor, loss_slope: Tensor) -> Tensor:
        """Towards the least-squares multipliers, since λ + ρd has the rounding of d times ρ.

        `loss_slope` is the norm of the loss's gradient.
        """
        at, slope = self._with_graph(), self.gradient(1.0, multipliers)
        left = unblocked(self.box, self.x, slope)
        if bool(norm(left) <= self.eps**0.5 * loss_slope):
            return multipliers
        is_equality, is_free = at.lower == at.upper, left == slope
        weights = scales * (is_equality | (multipliers != 0))

        def correction() -> Tensor:
            transposed = Operator(
                partial(self.gradient, 0.0), at.jacobian_times(self.parameters), len(weights)
            )
            active_part = transposed.weighted(is_free).scaled(weights)
            return active_part.damped(left, 0.0, _FIT_TOLERANCE, _FIT_PRODUCTS).z

        if (z := derivative_or_none(correction)) is None:
            return multipliers
        found = multipliers - weights * z
        found = found.where(is_equality | (found.sign() == multipliers.sign()), 0.0)
        is_better = norm(unblocked(self.box, self.x, self.gradient(1.0, found))) < norm(left)
        return found.where(is_better, multipliers)

    def curvatures(self, multipliers: Tensor, sizes: Tensor, seed: int) -> Curvatures:
        share, gradient = self.eps ** (2 / 3), self.gradient(1.0, multipliers)
        slopes = self.gradient(1.0, torch.zeros_like(multipliers))
        with self._beside(share * sizes * random_signs(sizes, seed)) as (step, there):
            change = there.pull_back(self.parameters, 1.0, multipliers) - gradient
        both = torch.stack([(step * change).sum(), share * (step * slopes).abs().sum()]).tolist()
        return Curvatures(both[0], both[1], (there.values - self.at.values).detach().square())

    def noise(self, sizes: Tensor) -> Tensor:
        """In the values, from fourth differences with steps of these sizes (Moré and Wild)."""
        step, values = sizes * random_signs(sizes), [self.at.values.detach()]
        for count in range(1, _NOISE_PROBES + 1):
            with self._beside(count * step) as (_, there):
                values.append(there.values.detach())
        return torch.stack(values).diff(4, 0).abs().amax(0).nan_to_num(0.0, 0.0)

    def probe(self, step: Tensor) -> Evaluation | None:
        """Return the values after a long step, or None if that leaves the domain."""

        def evaluate() -> Evaluation:
            with self._beside(step) as (_, there):
                return there

        return attempt(evaluate, Visit.PROBE, None)

    def _with_graph(self) -> Evaluation:
        if not self._has_graph:
            self.move_to(self.x)
        return self.at

    @contextmanager
    def _beside(self, step: Tensor) -> Iterator[tuple[Tensor, Evaluation]]:
        there = self.place(inside(self.box, self.x + step))
        try:
            yield there - self.x, self.evaluate()
        finally:
            self.place(self.x)
