"""The closure of `AugmentedLagrangian`, at the present point and at probes beside it.

`ConstrainedClosure` gives the method of multipliers all that it needs to know of the loss f, of the
m constraints c and of their Jacobian J, without forming J.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.constraints.constraint import ConstrainedValues
from torchqn.core.bounds import Box, project_gradient, project_onto
from torchqn.core.device import coarsest_eps
from torchqn.core.errors import CallPurpose, call_in_domain, derivative_or_none
from torchqn.core.parameters import FlatParameters
from torchqn.core.vectors import norm, random_signs
from torchqn.linalg import Operator

# Noise is read from differences of this order, in which a smooth function's own part is negligible.
_NOISE_ORDER = 4
_NOISE_PROBES = 8  # With the point itself, these give five such differences.
# Conjugate gradients fit the least-squares multipliers to this tolerance, or with so many products.
_FIT_TOLERANCE = 1e-3
_MOST_FIT_PRODUCTS = 50


class ProbedCurvatures(NamedTuple):
    """Curvatures sᵀHs along one short random step s. With many variables they estimate traces.

    Attributes:
        of_lagrangian: That of f + λᵀc.
        of_loss: A size for that of the loss, even where it is linear. It is |of_lagrangian|, plus
            the curvature that would undo the loss's slope over the variables' own sizes.
        of_penalties: That of each constraint's d²/2, of shape (m,).
    """

    of_lagrangian: float
    of_loss: float
    of_penalties: Tensor


class ConstrainedClosure:
    """Moves the parameters, calls the closure, and keeps its graph for as long as that is valid.

    Attributes:
        x: The present point, of shape (n,).
        at: The values at `x`, once `move_to` has been called. Its loss is the one to be minimised.
        sign: −1 if the user's loss is maximised, and otherwise 1.
        calls: The calls of the closure so far.
    """

    def __init__(
        self, closure: Callable[[], Any], flat: FlatParameters, box: Box | None, sign: int
    ) -> None:
        self.closure = closure
        self.box = box
        self.sign = sign
        self.calls = 0
        self.parameters = list(flat.parameters)
        self._flat = flat
        with torch.no_grad():
            self.x = flat.read()
        self._has_graph = False

    @property
    def eps(self) -> float:
        """The machine epsilon of the coarser of x and the constraints' values."""
        return coarsest_eps(self.x, self.at.values)

    def evaluate(self) -> ConstrainedValues:
        """Call the closure wherever the parameters are, and leave `x` and `at` as they were."""
        self.calls += 1
        with torch.enable_grad():
            point = ConstrainedValues.of(self.closure())
            return point if self.sign > 0 else point._replace(loss=-point.loss)

    def move_to(self, x: Tensor) -> None:
        """Make x, projected onto the bounds, the present point, and evaluate there."""
        self.x = self.place(project_onto(self.box, x))
        self.at = self.evaluate()
        self._has_graph = True

    def place(self, x: Tensor) -> Tensor:
        """Write x to the parameters without evaluating, and return it."""
        self.release_graph()  # writing spoils the graph
        with torch.no_grad():
            self._flat.write(x)
        return x

    def release_graph(self) -> ConstrainedValues | None:
        """Hand over `at` with its graph, and keep only the numbers. None if it has no graph."""
        if not self._has_graph:
            return None
        point = self.at
        self._has_graph = False
        self.at = point._replace(loss=point.loss.detach(), values=point.values.detach())
        return point

    def gradient(self, loss_weight: float, weights: Tensor) -> Tensor:
        """Return loss_weight · ∇f + Jᵀ weights."""
        return self._with_graph().gradient(self.parameters, loss_weight, weights)

    def row_norms(self, sizes: Tensor) -> Tensor:
        """Return the norms of the rows of J diag(sizes)."""
        return self._with_graph().row_norms(self.parameters, sizes)

    def refine_multipliers(
        self, multipliers: Tensor, scales: Tensor, gradient_norm: Tensor
    ) -> Tensor:
        """Return multipliers that are nearer to the least-squares ones, which minimise ‖∇f + Jᵀλ‖.

        Args:
            multipliers: The first-order estimate λ + ρd, whose error is ρ times the rounding of d.
            scales: The factors that turn each constraint into a distance.
            gradient_norm: ‖∇f‖.
        """
        point = self._with_graph()
        gradient = self.gradient(1.0, multipliers)
        projected = project_gradient(self.box, self.x, gradient)
        if bool(norm(projected) <= self.eps**0.5 * gradient_norm):
            return multipliers
        is_equality = point.lower == point.upper
        is_free = projected == gradient
        active_scales = scales * (is_equality | (multipliers != 0))

        def solve_for_correction() -> Tensor:
            transposed = Operator(
                partial(self.gradient, 0.0),
                point.jacobian_times(self.parameters),
                len(active_scales),
            )
            active_part = transposed.weighted(is_free).scaled(active_scales)
            return active_part.damped(projected, 0.0, _FIT_TOLERANCE, _MOST_FIT_PRODUCTS).z

        correction = derivative_or_none(solve_for_correction)
        if correction is None:
            return multipliers
        fitted = multipliers - active_scales * correction
        # The multiplier of an inequality may not change its sign.
        fitted = fitted.where(is_equality | (fitted.sign() == multipliers.sign()), 0.0)
        is_better = norm(project_gradient(self.box, self.x, self.gradient(1.0, fitted))) < norm(
            projected
        )
        return fitted.where(is_better, multipliers)

    def probe_curvatures(self, multipliers: Tensor, sizes: Tensor, seed: int) -> ProbedCurvatures:
        """Measure the curvatures along a random step, of about ε^⅔ times the variables' `sizes`."""
        share = self.eps ** (2 / 3)
        gradient = self.gradient(1.0, multipliers)
        loss_gradient = self.gradient(1.0, torch.zeros_like(multipliers))
        with self._displaced(share * sizes * random_signs(sizes, seed)) as (step, probe):
            change = probe.gradient(self.parameters, 1.0, multipliers) - gradient
        sums = [(step * change).sum(), share * (step * loss_gradient).abs().sum()]
        of_lagrangian, of_slope = torch.stack(sums).tolist()
        of_penalties = (probe.values - self.at.values).detach().square()
        return ProbedCurvatures(of_lagrangian, abs(of_lagrangian) + of_slope, of_penalties)

    def measure_noise(self, sizes: Tensor) -> Tensor:
        """Return each value's noise, from differences with steps of these sizes (Moré and Wild)."""
        step = sizes * random_signs(sizes)
        values = [self.at.values.detach()]
        for count in range(1, _NOISE_PROBES + 1):
            with self._displaced(count * step) as (_, probe):
                values.append(probe.values.detach())
        return torch.stack(values).diff(_NOISE_ORDER, 0).abs().amax(0).nan_to_num(0.0, 0.0)

    def probe(self, step: Tensor) -> ConstrainedValues | None:
        """Return the values after a long step, or None if that leaves the domain."""

        def evaluate() -> ConstrainedValues:
            with self._displaced(step) as (_, probe):
                return probe

        return call_in_domain(evaluate, CallPurpose.PROBE, None)

    def _with_graph(self) -> ConstrainedValues:
        """Return `at`, evaluated again if its graph is gone."""
        if not self._has_graph:
            self.move_to(self.x)
        return self.at

    @contextmanager
    def _displaced(self, step: Tensor) -> Iterator[tuple[Tensor, ConstrainedValues]]:
        """Give the step as the bounds allow it and the values there, and then go back to `x`."""
        end = self.place(project_onto(self.box, self.x + step))
        try:
            yield end - self.x, self.evaluate()
        finally:
            self.place(self.x)
