"""The loss and its gradient as functions of one flat vector x.

Start at `Objective.evaluate`, which writes x into the parameters, calls the closure, and gathers
the gradient. `Objective.measure` then makes a `Point` of those, with one wait for the device.

`Edits`, at the end, serves the rare closure that changes the parameters in place, most often to
clamp them.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchqn.core.bounds import Box, project_gradient, project_onto
from torchqn.core.closure import Closure
from torchqn.core.device import send
from torchqn.core.errors import CallPurpose, TrialErrors, call_in_domain
from torchqn.core.parameters import FlatParameters
from torchqn.core.vectors import Move, Point, asymmetric_direction, loss_noise, magnitudes

# An edit through `.data` shows only in the values, and comparing them costs a pass, so only one
# call in so many is checked. It is a prime, so that this is not always the same call of a step.
_EDIT_CHECK_PERIOD = 17
_FIRST_EDIT_CHECK = 2  # a run's second call, which is its first trial point
# The test of clamps oversteps each bound by a different multiple of 1 + |x|, within this range. A
# clamp leads back from any distance, while rounding to a grid does so only from within one spacing.
_LEAST_OVERSTEP = 10
_MOST_OVERSTEP = 100

EDITS_HINT = (
    "The closure changes the parameters in place, which hides the true step from the search. "
    "To keep them in a range, remove the clamp and pass bounds=(lower, upper), which is quicker."
)
_NO_GRADIENT = (
    "The closure left no gradient on any of the optimizer's parameters. Call "
    "loss.backward() in it, and check that the loss depends on these parameters "
    "and that they have requires_grad=True. A step must also start inside the "
    "model's domain, and a CUDA graph needs the .grad tensors of its capture."
)
_IGNORES_PARAMETERS = (
    "The closure returns the same loss wherever the parameters are, although their gradient is not "
    "zero. Compute the loss inside the closure, forward pass included, and return that loss."
)


class Objective:
    """The function that is minimised: moves the parameters, calls the closure, averages over ranks.

    Args:
        closure: The user's closure.
        flat: The parameters, as one vector.
        box: The user's bounds, or None.
        trial_errors: The exceptions that mean that a point is outside the loss's domain.
        edits: The watch on changes that the closure makes to the parameters.
        maximize: Whether the closure's loss is to be negated.

    Attributes:
        box: The bounds in force: the user's, narrowed by any clamps that the closure makes.
        sign: The closure's values are multiplied by this, 1 or −1, and then minimised.
        eps: The ε of the coarsest dtype among the parameters and the loss.
        raw_loss: What the latest call returned, with its graph; NaN outside the domain.
        trial: The purpose of a call for which none is given, such as a line search's.
        stood_at: Where the parameters stood, if the latest start was `start_beside`; else None.
    """

    def __init__(
        self,
        closure: Closure,
        flat: FlatParameters,
        box: Box | None,
        trial_errors: TrialErrors,
        edits: "Edits",
        maximize: bool,
    ) -> None:
        self.closure = closure
        self.flat = flat
        self.box = box
        self.edits = edits
        self.sign = -1 if maximize else 1
        self.space = flat.space
        self.ranks = flat.space.ranks
        self.finfo = torch.finfo(flat.space.dtype)
        self.eps = flat.eps
        self.raw_loss: Tensor | float = math.nan
        self.trial = CallPurpose.TRIAL
        self.stood_at: Tensor | None = None
        self._user_box = box
        self._trial_errors = trial_errors
        self._has_tested_dependence = False
        self._position: Tensor | None = None  # the vector that the parameters hold, if known
        self._spare_vectors: list[Tensor] = []  # whose memory may be reused
        self._kept_x: Tensor | None = None  # whose memory may not

    # Evaluating a point.

    def evaluate(
        self, x: Tensor, purpose: CallPurpose | None = None, is_watched: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Return the loss and the gradient at x, both on the device.

        Args:
            x: The point, of shape (n,). If the closure is known to clamp the parameters, x is
                clamped with them, in place.
            purpose: Decides what an error in the closure means. A trial point outside the domain
                gets a loss of NaN.
            is_watched: Whether this call may be checked for edits of the parameters.
        """
        purpose = purpose or self.trial
        self.move_to(x)
        before = self.edits.before_call(x, is_watched)

        self.raw_loss = math.nan  # frees the previous graph before the next is built
        loss = call_in_domain(self.closure, purpose, self._trial_errors)
        if loss is not None and any(p.grad is not None for p in self.closure.parameters):
            self.raw_loss = loss
        elif purpose is CallPurpose.START:
            raise RuntimeError(_NO_GRADIENT)
        else:  # a model refuses a point by an error, or by a constant that has no gradient
            self.flat.zero_gradient()

        if before is not None:
            self.edits.after_call(x, before)
        del loss, before  # before the gradient's vector is allocated
        return self._gather()

    def _gather(self) -> tuple[Tensor, Tensor]:
        """Return the latest call's loss and gradient: in x's dtype, signed, and averaged."""
        loss = self.raw_loss
        gradient = self.flat.gradient(self.empty_vector())
        if not isinstance(loss, Tensor):
            loss = gradient.new_full((), loss if abs(loss) <= self.finfo.max else math.nan)
        elif loss.dtype != gradient.dtype or loss.device != gradient.device:
            if loss.is_floating_point():
                self.eps = max(self.eps, torch.finfo(loss.dtype).eps)
            loss = send(loss, gradient.dtype, gradient.device)
        if self.sign < 0:
            loss = -loss
            gradient.neg_()
        if self.ranks.size == 1:
            return loss, gradient
        mean = self.ranks.sum_(torch.cat([gradient, loss[None]]).div_(self.ranks.size))
        return mean[-1], mean[:-1]

    def measure(
        self, x: Tensor, loss: Tensor, gradient: Tensor, *extras: Tensor
    ) -> tuple[Point, list[float]]:
        """Return the `Point` of an evaluation, and the caller's `extras` as floats, in one wait."""
        g = project_gradient(self.box, x, gradient)
        value, g_low, g_high, x_low, x_high, *extra_values = self.edits.read(
            loss, *torch.aminmax(g), *torch.aminmax(x), *extras
        )
        g_max = max(-g_low, g_high)
        x_max = max(-x_low, x_high)
        finite = math.isfinite(value) and math.isfinite(g_max) and x_max <= self.flat.largest
        return Point(x, value, gradient, g, g_max, x_max, finite), extra_values

    def visit(self, x: Tensor, purpose: CallPurpose | None = None) -> Point:
        """Evaluate at x, and bring the point's scalars to the host."""
        point, _ = self.measure(x, *self.evaluate(x, purpose))
        return point

    def revisit(self, x: Tensor, purpose: CallPurpose | None = None) -> Point:
        """Visit a copy of x, for a kept point that this call must neither change nor stand for."""
        return self.visit(self.within_bounds(x).clone(), purpose)

    def start(self) -> Point:
        """Evaluate where the parameters stand, after moving them inside their bounds.

        If that raises, or the point is not finite, the parameters are put back as they were.
        """
        given = self.flat.read()
        self.box = self.edits.begin(self._user_box)
        x = project_onto(self.box, given)
        # Several ranks must all write x, which holds rank 0's values.
        if x is given and self.ranks.size == 1:
            self._position = x
        try:
            loss, gradient = self.evaluate(x, CallPurpose.START, is_watched=False)
            if self.edits.are_bounds:
                loss = loss.detach().clone()  # the next call may write over it
                self._find_clamps(x, gradient)
            point, _ = self.measure(x, loss, gradient)
            if not point.finite:
                raise ValueError(_describe_bad_start(point))
        except BaseException:
            self.move_to(given)
            raise
        self.stood_at = None
        return point

    def start_beside(self, offset_from: Callable[[Tensor], Tensor]) -> Point | None:
        """Evaluate at x + `offset_from(x)`, where x is where the parameters stand.

        If the loss is undefined there, the parameters go back to x and None is returned.
        """
        given = self.within_bounds(self.flat.read())
        self.stood_at = given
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

    def noise(self, loss: float) -> float:
        """Return the largest change in this loss that is put down to rounding."""
        return float(loss_noise(loss, self.eps))

    def signed(self, gradient: Tensor) -> Tensor:
        """Return a gradient with the closure's own sign, which differs under `maximize`."""
        return gradient if self.sign > 0 else -gradient

    # Moving the parameters.

    def within_bounds(self, x: Tensor) -> Tensor:
        """Return the projection of x onto the bounds, or x itself if there are none."""
        return project_onto(self.box, x)

    def holds(self, x: Tensor) -> bool:
        """Return whether the parameters were last written from this very tensor."""
        return x is self._position

    def move_to(self, x: Tensor) -> None:
        """Write x into the parameters, unless they hold it already."""
        if not self.holds(x):
            self._position = None  # in case the write is interrupted
            self.flat.write(x)
            self._position = x

    def place(self, x: Tensor) -> Tensor:
        """Move the parameters to x, and return x as their dtypes have rounded it."""
        self.move_to(x)
        if self.flat.eps != self.finfo.eps:
            x = self.flat.read()
            self._position = x
        return x

    def leave_parameters_at(self, point: Point) -> None:
        """Leave the parameters and their `.grad` at an accepted point."""
        if not self.holds(point.x):
            self.move_to(point.x)
            self.flat.write_gradient(self.signed(point.grad))

    # Reusing the memory of vectors, since new pages cost as much as several passes.

    def empty_vector(self) -> Tensor:
        """Return an uninitialised vector of shape (n,), a recycled one if there is any."""
        return self._spare_vectors.pop() if self._spare_vectors else self.space.empty(self.space.n)

    def recycle(self, move: Move) -> None:
        """Let `empty_vector` hand out the x and the gradient of the point that a move has left."""
        vectors = (move.start.grad, move.start.x)
        self._spare_vectors = [vector for vector in vectors if vector is not self._kept_x]

    def keep(self, point: Point) -> None:
        """Exempt this point's x from `recycle`, until another point is kept."""
        self._kept_x = point.x

    # Testing a closure that may be at fault.

    def varies_at(self, point: Point) -> bool:
        """Return whether a second evaluation at this point differs from the first."""
        loss, gradient = self.evaluate(point.x)
        differs = (loss != point.loss) | (gradient != point.grad).any()
        return bool(self.ranks.read(differs.int()))

    def require_dependence(self, point: Point, max_eval: float) -> None:
        """Raise if the loss stays the same even when each parameter moves by about its own size.

        The move is so long because coarse rounding, as under autocast, hides a short one too.
        One test serves a whole step.
        """
        if self._has_tested_dependence or self.closure.calls >= max_eval:
            return
        self._has_tested_dependence = True
        uphill = (point.x.abs() + 1) * (asymmetric_direction(point.x) / 2 + 1) * point.g.sign()
        for side in (-1, 1):  # a loss may be constant on one of them, as a hinge is
            if self.revisit(point.x + side * uphill, CallPurpose.PROBE).loss != point.loss:
                return
        raise RuntimeError(_IGNORES_PARAMETERS)

    def check_edits(self, point: Point) -> None:
        """Raise ParametersEditedError if the closure's edits may have falsified this point."""
        edits = self.edits
        if edits.are_bounds:
            beyond = edits.beyond_active_bounds(point.x, point.grad)
            self.evaluate(beyond, CallPurpose.PROBE)  # which edits `beyond` as the parameters
            edits.require_return(beyond, point.x)
            # A clamp after backward() leaves a loss that is not that of the clamped point.
            again = self.visit(point.x.clone())
            if abs(again.loss - point.loss) > self.noise(point.loss):
                raise ParametersEditedError
        elif not edits.seen and self._position is not None:
            edits.require_unchanged(self._position)

    def _find_clamps(self, x: Tensor, gradient: Tensor) -> None:
        """Narrow the box to the clamps that hold x. The closure may move them between steps."""
        try:
            self.evaluate(self.edits.slightly_downhill(x, gradient))
        except ParametersEditedError:
            self.box = self._user_box


def _describe_bad_start(point: Point) -> str:
    """Return the message for a starting point at which something is not finite."""
    overflow_hint = ""
    if not math.isfinite(point.x_max):
        fault = "A parameter is not finite"
    elif not math.isfinite(point.loss):
        fault = f"The loss is not finite ({point.loss})"
    else:
        fault = "The gradient is not finite"
        overflow_hint = " In float16 it may have overflowed: scale the loss down, or use bfloat16."
    return (
        f"{fault} at the starting point. Check the data for NaN and infinity, and start where "
        "the loss and its gradient are defined; torch.autograd.detect_anomaly finds the operation."
        + overflow_hint
    )


class ParametersEditedError(Exception):
    """The points so far are not those at which the closure computed the loss."""


class Edits:
    """Notices a closure that changes the parameters in place, and treats its clamps as bounds.

    There are three stages. Each change of stage raises ParametersEditedError, on which the method
    starts again from its present point.

    1. No edit has been `seen`. An occasional call is checked.
    2. The edits `are_bounds`. Every call is checked, and a value to which the closure raises or
       lowers a variable becomes that variable's bound.
    3. An edit has contradicted those bounds, so it is no clamp. The step checks no more calls.

    Args:
        flat: The parameters.
        seen: Whether an earlier step has seen an edit.
        earlier_calls: How many calls the earlier steps have made.
        can_bound: Whether the method can work with bounds. If not, stage 2 is skipped.
    """

    def __init__(
        self, flat: FlatParameters, seen: bool, earlier_calls: int, can_bound: bool
    ) -> None:
        self.seen = seen
        self._flat = flat
        self._calls = earlier_calls
        self._may_be_clamps = can_bound
        self._user_box: Box | None = None
        self._box: Box | None = None  # the user's bounds and the clamps that have shown so far
        self._feasible_x: Tensor | None = None  # a point that the closure's clamps allow
        self._unread_check: Tensor | None = None  # on the device: whether it found an edit

    @property
    def are_bounds(self) -> bool:
        """Whether the closure edits the parameters, and clamps explain all its edits so far."""
        return self.seen and self._may_be_clamps

    def begin(self, box: Box | None) -> Box | None:
        """Return the box for a step: the user's, or a copy that shrinks as the clamps show."""
        if not self.are_bounds:
            return box
        if box is None:
            space = self._flat.space
            limits = (-math.inf, math.inf, -math.inf, math.inf)
            self._box = Box(*(space.zeros(space.n).fill_(limit) for limit in limits))
        else:
            self._box = Box(*map(torch.clone, box))
        self._user_box = box
        self._feasible_x = None
        return self._box

    def before_call(self, x: Tensor, is_watched: bool) -> Tensor | None:
        """Count a call at x. Return the parameters' values if it is to be checked, or else None."""
        self._calls += 1
        is_due = self._calls % _EDIT_CHECK_PERIOD == _FIRST_EDIT_CHECK
        if not (self.are_bounds or (is_due and is_watched and not self.seen)):
            return None
        holds_x_exactly = self._flat.eps == torch.finfo(x.dtype).eps
        return x if holds_x_exactly else self._flat.read()

    def after_call(self, x: Tensor, before: Tensor) -> None:
        """Compare the parameters with their values before the call. x follows any known clamp."""
        after = self._flat.read()
        raised = after > before
        lowered = after < before
        if self.are_bounds:
            self._shrink_box(after, raised, lowered)
            x.copy_(after.where(raised | lowered, x))
        else:
            self._unread_check = (raised | lowered).any()

    def read(self, *values: Tensor) -> list[float]:
        """Bring scalars to the host, and in the same wait the outcome of the latest check."""
        ranks = self._flat.space.ranks
        check = self._unread_check
        if check is None:
            return ranks.scalars(*values)
        self._unread_check = None
        *numbers, was_edited = ranks.scalars(*values, check)
        if was_edited:
            self.seen = True
            raise ParametersEditedError
        return numbers

    def require_unchanged(self, x: Tensor) -> None:
        """Raise if the parameters no longer hold x, as their dtype has rounded it."""
        flat = self._flat
        rounding = 0.0 if flat.eps == torch.finfo(x.dtype).eps else flat.eps
        moved = (flat.read() - x).abs() > rounding * x.abs().clamp(min=flat.tiny)
        if self._any(moved):
            self.seen = True
            raise ParametersEditedError

    def slightly_downhill(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return a point from which the closure puts back just the variables that a clamp holds."""
        assert self._box is not None
        eps = self._flat.eps
        uphill = magnitudes(x, x.abs().max(), eps).mul_(gradient.sign())
        return self._box.project(x.sub(uphill, alpha=eps**0.5))

    def beyond_active_bounds(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return a point far and unevenly beyond the bounds that hold x. Clamps lead back to x.

        A projection onto a ball, a simplex or a grid leads somewhere else.
        """
        assert self._box is not None
        blocked = gradient - self._box.projected_gradient(x, gradient)
        multiples = torch.linspace(
            _LEAST_OVERSTEP, _MOST_OVERSTEP, len(x), dtype=x.dtype, device=x.device
        )
        beyond: Tensor = x - (1 + x.abs()) * multiples * blocked.sign()
        return project_onto(self._user_box, beyond)

    def require_return(self, edited: Tensor, x: Tensor) -> None:
        """Raise, and give up the bounds, unless the closure has edited that point back to x."""
        if self._any(edited != x):
            self._may_be_clamps = False
            raise ParametersEditedError

    def _shrink_box(self, after: Tensor, raised: Tensor, lowered: Tensor) -> None:
        """Make `after` the lower bound where the closure raised x, and the upper where lowered."""
        box = self._box
        feasible = self._feasible_x
        assert box is not None
        if feasible is None:
            self._feasible_x = after
            return
        if self._any((raised & (after > feasible)) | (lowered & (after < feasible))):
            self._may_be_clamps = False  # such a bound would shut out a point that was allowed
            raise ParametersEditedError
        for side, is_clamped in zip(box, (raised, lowered, raised, lowered), strict=True):
            side.copy_(after.where(is_clamped, side))

    def _any(self, flags: Tensor) -> bool:
        """Return whether any flag is set, with the same answer on every rank."""
        return bool(self._flat.space.ranks.read(flags.any().int()))
