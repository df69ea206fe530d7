"""The loss as a function of one flat vector.

A closure that changes the parameters in place, most often to clamp them.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchqn.core.bounds import Box, inside, unblocked
from torchqn.core.closure import Closure
from torchqn.core.device import send
from torchqn.core.errors import CallPurpose, TrialErrors, attempt
from torchqn.core.parameters import FlatParameters
from torchqn.core.vectors import Move, Point, asymmetric_direction, loss_noise, magnitudes

# A change through `.data` shows only in the values, and comparing them costs a pass.
# The period is a prime, so that the check does not always fall on the same call of a step.
_PERIOD, _FIRST_TRIAL = 17, 2

EDITS_HINT = (
    "The closure changes the parameters in place, which hides the true step from the search. "
    "To keep them in a range, remove the clamp and pass bounds=(lower, upper), which is quicker."
)


class ParametersEditedError(Exception):
    """The points so far are not those at which the closure computed the loss."""


class Edits:
    """Notices such changes. From then on it takes each for a bound, while that explains them."""

    def __init__(
        self, flat: FlatParameters, seen: bool, earlier_calls: int, can_bound: bool
    ) -> None:
        self._flat = flat
        self.seen = seen
        self._calls = earlier_calls
        self._may_be_clamps = can_bound
        self._given: Box | None = None
        self._box: Box | None = None
        self._inside: Tensor | None = None  # a point that the closure left as it was
        self._suspicion: Tensor | None = None  # whether a call that was checked made a change

    @property
    def are_bounds(self) -> bool:
        return self.seen and self._may_be_clamps

    def begin(self, box: Box | None) -> Box | None:
        """The user's box; or a copy, which will shrink to the clamps as they show."""
        if not self.are_bounds:
            return box
        space, self._given = self._flat.space, box
        endless = (space.zeros(space.n).fill_(side) for side in (-math.inf, math.inf) * 2)
        self._box, self._inside = Box(*(map(torch.clone, box) if box else endless)), None
        return self._box

    def downhill_nudge(self, x: Tensor, gradient: Tensor) -> Tensor:
        """A point from which the closure puts back just the variables that a clamp holds."""
        assert self._box is not None
        eps = self._flat.eps
        step = magnitudes(x, x.abs().max(), eps).mul_(gradient.sign())
        return self._box.project(x.sub(step, alpha=eps**0.5))

    def test_of_clamps(self, x: Tensor, gradient: Tensor) -> Tensor:
        """A point unevenly beyond the bounds that hold x, from which clamps lead back to x.

        A projection onto a ball or a simplex leads somewhere else.
        """
        assert self._box is not None
        held = gradient - self._box.projected_gradient(x, gradient)
        uneven = torch.linspace(0.01, 0.1, len(x), dtype=x.dtype, device=x.device)
        beyond: Tensor = x - magnitudes(x, x.abs().max(), self._flat.eps) * uneven * held.sign()
        return self._given.project(beyond) if self._given else beyond

    def expect(self, found: Tensor, clamped: Tensor) -> None:
        if self._any(found != clamped):
            self._may_be_clamps = False
            raise ParametersEditedError

    def compare(self, x: Tensor) -> None:
        """Raise if the parameters no longer hold x, as their dtype has rounded it."""
        flat = self._flat
        rounding = 0.0 if flat.eps == torch.finfo(x.dtype).eps else flat.eps
        moved = (flat.read() - x).abs() > rounding * x.abs().clamp(min=flat.tiny)
        if self._any(moved):
            self.seen = True
            raise ParametersEditedError

    def watch(self, call: Callable[[], None], x: Tensor, trial: bool) -> None:
        """Call the closure, with the parameters at x. Where it clamps them, x follows."""
        self._calls += 1
        due = trial and not self.seen and self._calls % _PERIOD == _FIRST_TRIAL
        if not (due or self.are_bounds):
            call()
            return
        flat = self._flat
        before = x if flat.eps == torch.finfo(x.dtype).eps else flat.read()
        call()
        after = flat.read()
        raised, lowered = after > before, after < before
        if not due:
            self._shrink_box(after, raised, lowered)
            x.copy_(after.where(raised | lowered, x))
        else:
            self._suspicion = (raised | lowered).any()

    def read(self, *values: Tensor) -> list[float]:
        """Bring scalars to the host, and in the same wait the outcome of the latest check."""
        ranks, suspicion = self._flat.space.ranks, self._suspicion
        if suspicion is None:
            return ranks.scalars(*values)
        self._suspicion = None
        *numbers, changed = ranks.scalars(*values, suspicion)
        if changed:
            self.seen = True
            raise ParametersEditedError
        return numbers

    def _shrink_box(self, after: Tensor, raised: Tensor, lowered: Tensor) -> None:
        box, inside = self._box, self._inside
        assert box is not None
        if inside is None:
            self._inside = after
        elif self._any((raised & (after > inside)) | (lowered & (after < inside))):
            self._may_be_clamps = False  # such a bound would shut out a point that was allowed
            raise ParametersEditedError
        else:
            for side, which in zip(box, (raised, lowered) * 2, strict=True):
                side.copy_(after.where(which, side))

    def _any(self, flags: Tensor) -> bool:
        return bool(self._flat.space.ranks.read(flags.any().int()))


_IGNORES_PARAMETERS = (
    "The closure returns the same loss wherever the parameters are, although their gradient is not "
    "zero. Compute the loss inside the closure, forward pass included, and return that loss."
)


class Objective:
    """Moves the parameters, calls the closure, and averages over the ranks."""

    def __init__(
        self,
        closure: Closure,
        flat: FlatParameters,
        box: Box | None,
        trial_errors: TrialErrors,
        edits: Edits,
        maximize: bool,
    ) -> None:
        self._trial_errors = trial_errors
        self.closure = closure
        self.flat = flat
        self.box = self._given_box = box
        self.edits = edits
        self.sign = -1 if maximize else 1  # the closure's values times this are minimised
        self.space = flat.space
        self.ranks = flat.space.ranks
        self.finfo = torch.finfo(flat.space.dtype)
        self.eps = flat.eps  # of the coarsest dtype among the parameters and the loss
        self.raw_loss: Tensor | float = math.nan  # of the latest call, with its graph
        self.trial = CallPurpose.TRIAL  # what a search's points count as
        self.given = flat.space.empty(0)  # where the parameters rested when the draw began
        self._is_known_to_depend = False  # the loss, on the parameters
        self._spare: list[Tensor] = []
        self._kept: Tensor | None = None  # an x that is not to be reused
        self._position: Tensor | None = None  # what the parameters hold, if known

    def start(self) -> Point:
        """Evaluate where the parameters stand, once they are inside their bounds."""
        given, self.box = self.flat.read(), self.edits.begin(self._given_box)
        x = inside(self.box, given)
        if x is given and self.ranks.size == 1:
            self._position = x
        try:
            loss, gradient = self.evaluate(x, CallPurpose.START, is_watched=False)
            if self.edits.are_bounds:
                loss = loss.detach().clone()
                self._find_clamps(x, gradient)
            point, _ = self.measure(x, loss, gradient)
            if not point.finite:
                raise ValueError(_describe_bad_start(point))
        except BaseException:
            self.move_to(given)
            raise
        self.given = x
        return point

    def start_beside(self, offset_from: Callable[[Tensor], Tensor]) -> Point | None:
        """Evaluate at an offset from the parameters. None if the loss is undefined there."""
        self.given = given = self.within_bounds(self.flat.read())
        x = self.within_bounds(given + offset_from(given))
        try:
            # As in `start`, a first call is not watched for changes to the parameters.
            point, _ = self.measure(x, *self.evaluate(x, is_watched=False))
        except BaseException:
            self.move_to(given)
            raise
        if point.finite:
            return point
        self.move_to(given)
        return None

    def visit(self, x: Tensor, visit: CallPurpose | None = None) -> Point:
        """Evaluate at x, and bring the point's scalars to the host."""
        point, _ = self.measure(x, *self.evaluate(x, visit))
        return point

    def revisit(self, x: Tensor, visit: CallPurpose | None = None) -> Point:
        """Evaluate a copy of a kept point, which this call must neither change nor stand for."""
        return self.visit(self.within_bounds(x).clone(), visit)

    def within_bounds(self, x: Tensor) -> Tensor:
        return inside(self.box, x)

    def place(self, x: Tensor) -> Tensor:
        """Move the parameters to x, and return x as their dtypes have rounded it."""
        self.move_to(x)
        if self.flat.eps != self.finfo.eps:
            self._position = x = self.flat.read()
        return x

    def keep(self, point: Point) -> None:
        """Do not reuse the memory of this point's x."""
        self._kept = point.x

    def _find_clamps(self, x: Tensor, gradient: Tensor) -> None:
        """Anew for each step, since the closure may have moved them."""
        try:
            self.evaluate(self.edits.downhill_nudge(x, gradient))
        except ParametersEditedError:
            self.box = self._given_box

    def check_edits(self, point: Point) -> None:
        """Raise ParametersEditedError if the closure's changes cast doubt on this point."""
        edits = self.edits
        if edits.are_bounds:
            beyond = edits.test_of_clamps(point.x, point.grad)
            self.evaluate(beyond)
            edits.expect(beyond, point.x)
            # A clamp after backward() leaves a loss that is not that of the clamped point.
            x = point.x.clone()
            again = self.visit(x)
            if abs(again.loss - point.loss) > self.noise(point.loss):
                raise ParametersEditedError
        elif not edits.seen and self._position is not None:
            edits.compare(self._position)

    def varies_at(self, point: Point) -> bool:
        """Whether a second evaluation differs from the first."""
        loss, gradient = self.evaluate(point.x)
        differs = (loss != point.loss) | (gradient != point.grad).any()
        return bool(self.ranks.read(differs.int()))

    def require_dependence(self, point: Point, max_eval: float) -> None:
        """Raise if the loss stays the same even when each parameter moves by about its own size.

        Coarse rounding, as under autocast, hides a short step too. One test serves a whole step.
        """
        if self._is_known_to_depend or self.closure.calls >= max_eval:
            return
        self._is_known_to_depend = True
        leap = (point.x.abs() + 1) * (asymmetric_direction(point.x) / 2 + 1) * point.g.sign()
        for side in (-1, 1):  # a loss may be constant on one of them, as a hinge is
            if self.revisit(point.x + side * leap, CallPurpose.PROBE).loss != point.loss:
                return
        raise RuntimeError(_IGNORES_PARAMETERS)

    def recycle(self, move: Move) -> None:
        """Reuse the memory of the point that was left. New pages cost as much as several passes."""
        if move.start is not move.end:
            left = move.start.grad, move.start.x
            self._spare = [vector for vector in left if vector is not self._kept]

    def blank(self) -> Tensor:
        return self._spare.pop() if self._spare else self.space.empty(self.space.n)

    def holds(self, x: Tensor) -> bool:
        """Whether the parameters stand at this very vector."""
        return x is self._position

    def move_to(self, x: Tensor) -> None:
        if not self.holds(x):
            self._position = None
            self.flat.write(x)
            self._position = x

    def settle(self, point: Point) -> None:
        """Leave the parameters and their `.grad` at an accepted point."""
        if not self.holds(point.x):
            self.move_to(point.x)
            self.flat.write_gradient(self.signed(point.grad))

    def signed(self, gradient: Tensor) -> Tensor:
        """A gradient with the closure's own sign."""
        return gradient if self.sign > 0 else -gradient

    def evaluate(
        self, x: Tensor, visit: CallPurpose | None = None, is_watched: bool = True
    ) -> tuple[Tensor, Tensor]:
        """The loss and the gradient at x, both on the device. A trial outside the domain is NaN.

        If the closure is known to clamp the parameters, x is clamped with them.
        """
        self.move_to(x)
        self.edits.watch(partial(self._call, visit or self.trial), x, is_watched)
        loss, gradient = self.raw_loss, self.flat.gradient(self.blank())
        if not isinstance(loss, Tensor):
            loss = gradient.new_full((), loss if abs(loss) <= self.finfo.max else math.nan)
        elif loss.dtype != gradient.dtype or loss.device != gradient.device:
            if loss.is_floating_point():
                self.eps = max(self.eps, torch.finfo(loss.dtype).eps)
            loss = send(loss, gradient.dtype, gradient.device)
        if self.sign < 0:
            loss, gradient = -loss, gradient.neg_()
        if self.ranks.size == 1:
            return loss, gradient
        mean = self.ranks.sum_(torch.cat([gradient, loss[None]]).div_(self.ranks.size))
        return mean[-1], mean[:-1]

    def _call(self, visit: CallPurpose) -> None:
        self.raw_loss = math.nan  # frees the previous graph before the next is built
        loss = attempt(self.closure, visit, self._trial_errors)
        if loss is not None and self.closure.left_gradient:
            self.raw_loss = loss
        elif visit is CallPurpose.START:
            raise RuntimeError(
                "The closure left no gradient on any of the optimizer's parameters. Call "
                "loss.backward() in it, and check that the loss depends on these parameters "
                "and that they have requires_grad=True. A step must also start inside the "
                "model's domain, and a CUDA graph needs the .grad tensors of its capture."
            )
        else:  # a constant with no gradient is a model's other way to refuse a point
            self.flat.zero_gradient()

    def measure(
        self, x: Tensor, loss: Tensor, gradient: Tensor, *extras: Tensor
    ) -> tuple[Point, list[float]]:
        """Make a point, and bring its scalars and the caller's to the host in one read."""
        g = unblocked(self.box, x, gradient)
        value, g_low, g_high, x_low, x_high, *rest = self.edits.read(
            loss, *torch.aminmax(g), *torch.aminmax(x), *extras
        )
        g_max, x_max = max(-g_low, g_high), max(-x_low, x_high)
        finite = math.isfinite(value) and math.isfinite(g_max) and x_max <= self.flat.largest
        return Point(x, value, gradient, g, g_max, x_max, finite), rest

    def noise(self, loss: float) -> float:
        """The largest change in the loss that is put down to rounding."""
        return float(loss_noise(loss, self.eps))


def _describe_bad_start(point: Point) -> str:
    overflow = ""
    if not math.isfinite(point.x_max):
        fault = "A parameter is not finite"
    elif not math.isfinite(point.loss):
        fault = f"The loss is not finite ({point.loss})"
    else:
        fault = "The gradient is not finite"
        overflow = " In float16 it may have overflowed: scale the loss down, or use bfloat16."
    return (
        f"{fault} at the starting point. Check the data for NaN and infinity, and start where "
        "the loss and its gradient are defined; torch.autograd.detect_anomaly finds the operation."
        + overflow
    )
