"""The test of a smooth minimum. Start at `Examination`.

A point passes if the reduction that a Newton step predicts, gᵀH⁻¹g/2, is

- no more than the rounding of the gradient would predict (`Noise.explains`), which depends neither
  on the variables' units nor on a constant in the loss; and
- too little to matter beside the loss (`Noise.is_harmless`).

Most minima show after three evaluations, and the rest is for those that do not. `Noise` holds the
sizes of the rounding errors, as they follow from the dtype and as the probes have shown them.
"""

from itertools import islice

import torch
from torch import Tensor

from torchqn.core.device import FLOAT32_EPS
from torchqn.core.rowwise import max_norm, pick
from torchqn.core.vectors import loss_noise
from torchqn.optimality.neighbourhood import MAX_DIRECTIONS, Neighbourhood, Probe
from torchqn.optimality.newton import (
    PROBES_PER_ROUND,
    NewtonModel,
    ProbeScaling,
    ScalingRound,
    equilibrate,
    first_steps,
)

# Finding the units.
_MAX_SCALING_ROUNDS = 10
# Errors of the loss are put down to float32 if they lie between these two.
_FAR_ABOVE_ROUNDING = 100  # times the error that the loss's own dtype would have
_FLOAT32_ROUNDINGS = 8  # times one rounding of the loss in float32

# Measuring the noise.
_MAX_WIDENINGS = 3
_WIDEST_PROBE = 0.01  # of ‖x‖∞. Probes stop widening once all their steps have reached this
_JUMP_SHARE = 0.1  # of the gradient's change over a probe. A larger error is a jump
_SLOPE_ROUNDINGS = 8  # of x, whose effect on the gradient a slope must exceed to count as one
_PLAUSIBLE_ROUNDINGS = 100  # of the gain, that terms which cancel may leave in the loss

# Deciding how much of the Hessian to measure.
_ILL_CONDITIONED = 100  # one direction that is this flat suggests that there are flatter ones
_CANCELLING_TERM = 30  # times the gain. Where no terms cancel, xᵢ²Hᵢᵢ is a few times that at most

# Safety margins between an estimate of a rounding error and what is put down to that error.
_X_MARGIN = 16  # on ε²xᵢ²Hᵢᵢ, so that each variable may be four roundings off
_LOSS_MARGIN = 8  # on the error of the loss
_DECREMENT_MARGIN = 16  # on the decrement that counts as negligible
_SAMPLE_MARGIN = 30  # on what the gradient's error predicts, since that is a single sample
_ERROR_WEIGHT = 0.25  # of that prediction, in the most that may be left to gain

# How much may be left to gain at a minimum, as a share of the loss.
_MIN_HARMLESS_SHARE = 1e-4  # in a dtype whose √ε is less
_RAW_DATA_DIVISOR = 1000  # one part in so many, if it is also lost in the rounding of the gain


class Examination:
    """Tests the chosen rows for a smooth minimum, as it is constructed.

    Attributes:
        local: The points under test.
        noise: Their rounding errors, and the variables' units.
        model: The Newton model, or None if every row was decided without one.
        is_minimum: The rows that have passed.
        is_unrepeatable: The rows in which a second evaluation gave another loss.
        has_float32_errors: The rows whose loss is float64 by name, but has the errors of float32.
        undecided: The chosen rows that are none of those three.
        is_rough: The rows whose gradient jumps, however wide the probes.
        lacks_rank: The rows in which rounding may hide a whole direction.
        may_be_saddle: The undecided rows that would have passed, but for a negative curvature.
        ends_drift: The undecided rows that drift towards a minimum at infinity, and have converged
            but for one last Newton step.
    """

    def __init__(self, local: Neighbourhood, chosen: Tensor, restart_failed: Tensor) -> None:
        """`restart_failed` marks the rows whose last restart has gained nothing."""
        self.local = local
        self._restart_failed = restart_failed
        no_rows = torch.zeros_like(chosen)  # shared, so these masks must not be changed in place
        zeros = torch.zeros_like(local.loss)
        self.undecided = chosen.clone()
        self.is_minimum = no_rows
        self.is_unrepeatable = no_rows
        self.has_float32_errors = no_rows
        self.is_rough = no_rows
        self.lacks_rank = no_rows
        self.may_be_saddle = no_rows
        self.ends_drift = no_rows
        self.noise = Noise(local, ProbeScaling(first_steps(local), zeros, zeros))
        self.model: NewtonModel | None = None
        self._was_repeated = no_rows
        self._signal_was_measured = no_rows
        self._probes: list[Probe] = []  # of each row's last round of equilibration
        # With very few variables, the first probes give the whole Hessian anyway.
        self._needs_hessian = _may_be_symmetric(local) | (local.x.shape[1] <= PROBES_PER_ROUND)

        self._find_units(chosen, _MAX_SCALING_ROUNDS)
        self._measure_noise()
        if local.any(self.undecided):
            is_smooth = self.undecided & ~self.is_rough
            self.model = self._build_newton_model(is_smooth)
            self._judge_newton_model(self.model, is_smooth)

    def _accept(self, chosen: Tensor) -> None:
        """Pass the chosen rows as minima, unless some probe was lower, as one is at a saddle."""
        passed = chosen & self.undecided & ~self.noise.has_lower_probe()
        self.is_minimum = self.is_minimum | passed
        self.undecided = self.undecided & ~passed

    # Step 1: what are the variables' units, and is the gradient negligible in them?

    def _find_units(self, chosen: Tensor, max_rounds: int, rise: Tensor | None = None) -> None:
        """Equilibrate the probes, and decide the rows that each round's probes are enough for.

        With a `rise`, the probes are corrected to raise the loss by that much.
        """
        local = self.local
        noise = self.noise
        unbalanced = chosen.clone()  # narrowed in place, which `equilibrate` sees
        if not local.any(unbalanced):
            return
        for latest in islice(equilibrate(local, noise.scaling.steps, unbalanced, rise), max_rounds):
            self._keep_round(latest, unbalanced, is_widened=rise is not None)
            loss_errors = torch.stack([local.loss_error(probe) for probe in self._probes])
            loss_errors = loss_errors.amax(dim=0) * unbalanced
            self._check_for_float32(loss_errors)
            self._check_repeatable(loss_errors)
            self._check_zero_loss(unbalanced & self.undecided)
            self._accept_if_stationary(latest, unbalanced)
            unbalanced &= self.undecided & ~latest.is_balanced
            if not local.any(unbalanced):
                break

    def _keep_round(self, latest: ScalingRound, chosen: Tensor, is_widened: bool) -> None:
        """Keep a round's scaling and probes for the rows that took part in it."""
        scaling = latest.scaling
        if is_widened:  # the short probes are the better measure of what rounding x does
            scaling = scaling._replace(term_size=self.noise.scaling.term_size)
        self.noise.scaling = pick(chosen, scaling, self.noise.scaling)
        pairs = zip(latest.probes, self._probes or latest.probes, strict=True)
        self._probes = [pick(chosen, new, old) for new, old in pairs]

    def _check_for_float32(self, loss_errors: Tensor) -> None:
        """Set aside the rows whose errors suit float32, as with float32 data beside a float64 x."""
        is_too_large = loss_errors > _FAR_ABOVE_ROUNDING * self.noise.of_loss
        suits_float32 = loss_errors < _FLOAT32_ROUNDINGS * FLOAT32_EPS * self.local.loss.abs()
        is_float32 = self.undecided & is_too_large & suits_float32
        self.has_float32_errors = self.has_float32_errors | is_float32
        self.undecided = self.undecided & ~is_float32

    def _check_repeatable(self, loss_errors: Tensor) -> None:
        """Where the losses do not follow the slopes, see whether the centre gives its loss again.

        Rounding is allowed ε^⅔ (|f| + Σ|xᵢgᵢ|), since the terms of a loss near zero may cancel.
        """
        local = self.local
        size = local.loss.abs() + (local.x * local.g).abs().sum(dim=1)
        allowed = loss_noise(size, local.eps)
        suspect = self.undecided & (loss_errors > allowed) & ~self._was_repeated
        if not local.any(suspect):
            return
        repeat = local.probe(torch.zeros_like(local.x), suspect)
        differs = suspect & ~(repeat.valid & (repeat.change.abs() <= allowed))
        self.is_unrepeatable = self.is_unrepeatable | differs
        self.undecided = self.undecided & ~differs
        self._was_repeated = self._was_repeated | suspect

    def _check_zero_loss(self, chosen: Tensor) -> None:
        """Where the rounding of x is a large part of the loss, decide whether that loss is zero.

        The run's gain is no measure there, since the start may have been far off, or exact. The
        loss must be below ε times the signal, which is the part of the data that x explains. A
        polynomial in calendar years that starts from ones would otherwise pass anywhere.
        """
        local = self.local
        noise = self.noise
        size = local.loss.abs()
        from_x = noise.from_x
        is_uncertain = (from_x > harmless_share(local.eps) * size) & (size > 0)
        may_be_zero = noise.loss_is_zero | (size <= from_x)
        chosen = chosen & is_uncertain & ~self._signal_was_measured & may_be_zero
        if not local.any(chosen):
            return
        # Halving x shows (½)² of the signal. No change at all shows that the loss does not depend
        # on the scale of x, and a signal of zero leaves all as it is.
        signal = local.probe(local.x / -2, chosen).change * 2**2
        noise.signal = signal.where(chosen, noise.signal)
        self._signal_was_measured = self._signal_was_measured | chosen

    def _accept_if_stationary(self, latest: ScalingRound, chosen: Tensor) -> None:
        """Pass the rows whose gᵀD⁻¹g is negligible, or whose loss is zero up to rounding."""
        local = self.local
        noise = self.noise
        # A loss that has fallen to zero, up to rounding, does not stall there by chance. This
        # spares an exact fit the Newton model, and the restarts that its noise would cause.
        is_exact = latest.is_balanced & noise.loss_is_zero & (local.loss.abs() <= noise.from_x)
        is_exact &= (local.gain > 0) | (local.loss != 0)  # or it may be a constant
        # Variables in unlike units are raw data, which is often nearly collinear as well.
        self._needs_hessian |= latest.is_uneven & (local.x.shape[1] <= MAX_DIRECTIONS)
        diagonal_suffices = ~self._needs_hessian | noise.loss_is_zero
        is_stationary = (latest.decrement <= noise.negligible_decrement) & diagonal_suffices
        self._accept(chosen & (is_stationary | is_exact))

    # Step 2: how large are the rounding errors, and do the probes stand clear of them?

    def _measure_noise(self) -> None:
        """Sample the errors of the gradient and the loss, and widen the probes while it jumps.

        A row is spared this if the rounding of x explains its gradient and does its loss no harm,
        unless a restart has failed there.
        """
        local = self.local
        noise = self.noise
        is_sloping = self._is_sloping().any(dim=1)
        needs_sample = is_sloping | self._restart_failed | ~noise.is_harmless(noise.from_x)
        sampling = self.undecided & needs_sample
        # A larger error is no rounding, but the loss's own shape under a probe that is too wide, as
        # on a narrow peak far from the origin.
        from_cancellation = _PLAUSIBLE_ROUNDINGS * local.eps * local.gain
        max_loss_error = local.eps ** (1 / 3) * local.loss.abs() + from_cancellation
        for widenings in range(_MAX_WIDENINGS + 1):
            if not local.any(sampling):
                return
            self._sample_errors(sampling, max_loss_error, widenings)
            can_widen = noise.scaling.steps.amin(dim=1) < _WIDEST_PROBE * local.extent
            sampling = sampling & self.is_rough & can_widen
            if widenings < _MAX_WIDENINGS:
                self._widen_probes(sampling)
                sampling &= self.undecided

    def _sample_errors(self, chosen: Tensor, max_loss_error: Tensor, count: int) -> None:
        """Probe both ways along a random line, and take what is not linear for an error."""
        local = self.local
        noise = self.noise
        steps = noise.scaling.steps
        step = steps * local.random_direction("noise", count)
        step = step * (local.is_inside(step) & local.is_inside(-step))
        forward, backward, gradient_error = local.probe_both_ways(step, chosen)
        noise.gradient_error = pick(chosen, gradient_error, noise.gradient_error)
        loss_error = local.loss_error(forward).maximum(local.loss_error(backward))
        noise.loss_error = noise.loss_error.maximum(loss_error.minimum(max_loss_error))
        # A jump counts only where there is a slope. At a smooth minimum all of g is rounding.
        jumps = (steps * gradient_error).abs() > _JUMP_SHARE * max_norm(steps * forward.y)[:, None]
        self.is_rough = (jumps & self._is_sloping()).any(dim=1).where(chosen, self.is_rough)

    def _widen_probes(self, chosen: Tensor) -> None:
        """Make the probes raise the loss ε^(−⅓) times as much, and correct them in one round.

        A variable that hardly affects the loss, such as a trace in a mixture, needs that.
        """
        steps, rise, term_size = self.noise.scaling
        factor = self.local.eps ** (-1 / 3)
        self.noise.scaling = ProbeScaling(pick(chosen, steps * factor**0.5, steps), rise, term_size)
        self._find_units(chosen, max_rounds=1, rise=rise * factor)

    def _is_sloping(self) -> Tensor:
        """Return, for each variable, whether its slope is more than rounding x would give it.

        A step hᵢ is about ε^⅔ of its variable, so one rounding of that gives hᵢgᵢ = ε^⅓ · rise.
        """
        steps, rise, _ = self.noise.scaling
        from_rounding = _SLOPE_ROUNDINGS * self.local.eps ** (1 / 3) * rise[:, None]
        is_sloping: Tensor = (steps * self.local.g).abs() > from_rounding
        return is_sloping

    # Step 3: does a Newton step predict more than rounding would?

    def _build_newton_model(self, is_smooth: Tensor) -> NewtonModel:
        """Measure directions until they explain the gradient, or where it is needed all of H."""
        local = self.local
        noise = self.noise
        model = NewtonModel(local, noise.scaling, noise.gradient_error)
        for probe in self._probes:
            model.reuse(probe._replace(valid=probe.valid & is_smooth))
        # The run's own path is a flat direction if it has gained far less than one variable's
        # term xᵢ²Hᵢᵢ, as when the coefficients of a polynomial have grown until they cancel.
        terms_cancel = noise.scaling.term_size > _CANCELLING_TERM * local.gain
        has_flat_path = local.x_has_grown & terms_cancel
        while True:
            # A restart is worth the whole Hessian, where there is room for it. So is one flat
            # direction, since there may be flatter ones.
            will_restart = ~self._is_explained_by_noise(model)
            has_flat_direction = has_flat_path | (model.condition > _ILL_CONDITIONED)
            wants_hessian = self._needs_hessian | will_restart | has_flat_direction
            has_residual = model.residual_decrement > noise.negligible_decrement
            wants_more = has_residual | (wants_hessian & model.fits_hessian)
            extending = is_smooth & wants_more & model.can_extend
            if not local.any(extending):
                return model
            model.extend(extending)

    def _judge_newton_model(self, model: NewtonModel, is_smooth: Tensor) -> None:
        """Pass the rows whose model can be trusted, and predicts nothing but harmless noise."""
        noise = self.noise
        # A lost direction may hold any gain, unless the loss has none left to give.
        self.lacks_rank = is_smooth & model.has_no_clear_rank & ~noise.loss_is_zero
        # The directions may run out before they explain the gradient. Then the model is believed
        # only if a restart has failed as well.
        has_no_residual = model.residual_decrement <= noise.negligible_decrement
        has_seen_enough = has_no_residual | model.is_complete | self._restart_failed
        is_trusted = is_smooth & has_seen_enough & ~model.is_blocked & ~self.lacks_rank

        # Where the gradient is mostly rounding, as on raw data, a low prediction may be chance.
        is_harmless = noise.is_harmless(model.predicted + model.predicted_by_error * _ERROR_WEIGHT)
        is_stationary = is_trusted & is_harmless & self._is_explained_by_noise(model)
        # Noise can feign a negative curvature too, so it counts only until a restart has failed.
        self.may_be_saddle = is_stationary & model.is_concave & ~self._restart_failed
        self._accept(is_stationary & ~self.may_be_saddle)

        is_last_gain = noise.ends_drift(model.predicted) & noise.is_harmless(model.predicted)
        self.ends_drift = self.undecided & is_trusted & is_last_gain & ~noise.has_lower_probe()

    def _is_explained_by_noise(self, model: NewtonModel) -> Tensor:
        """Return whether rounding accounts for the predicted reduction.

        The gradient's sampled error counts only once a restart has failed, since noise in one
        direction could excuse a real gain in another.
        """
        return self.noise.explains(model.predicted, model.predicted_by_error * self._restart_failed)


class Noise:
    """The rounding errors at each row's point. The `Examination` fills them in as it measures.

    Attributes:
        scaling: The variables' units.
        gradient_error: A sample of the gradient's error, of shape (rows, n); zero until measured.
        loss_error: The largest error that was seen in the loss; zero until measured.
        signal: The part of the data that x explains, as a loss; zero until measured.
        negligible_decrement: The gᵀD⁻¹g at which a gradient counts as zero.
    """

    def __init__(self, local: Neighbourhood, scaling: ProbeScaling) -> None:
        self._local = local
        self.scaling = scaling
        self.gradient_error = torch.zeros_like(local.g)
        self.loss_error = torch.zeros_like(local.loss)
        self.signal = torch.zeros_like(local.loss)
        # A smaller gᵀD⁻¹g hides one rounding of the loss only along a direction with less
        # curvature than differences can resolve.
        least_curvature = local.eps ** (2 / 3) * local.x.shape[1] ** 0.5
        self.negligible_decrement: Tensor = local.eps * local.loss_scale * least_curvature

    @property
    def gain(self) -> Tensor:
        """The run's gain, as far as it shows how large the terms of the loss are at this point.

        A likelihood from a very bad start falls by far more than its terms amount to, and would
        pass as zero. So a gain above 1 counts only up to the largest xᵢ²Hᵢᵢ, and any gain only up
        to the signal.
        """
        gain = self._local.gain.minimum(self.scaling.term_size.clamp(min=1))
        return gain.minimum(self.signal.abs()).where(self.signal != 0, gain)

    @property
    def loss_is_zero(self) -> Tensor:
        """Whether the loss is below one rounding of the signal, or until that is known the gain."""
        size = self.signal.where(self.signal != 0, self.gain)
        is_zero: Tensor = self._local.loss.abs() <= self._local.eps * size
        return is_zero

    @property
    def negligible_loss(self) -> Tensor:
        """A loss that counts as zero with half the digits to spare: ε√ε times the gain."""
        negligible: Tensor = self._local.eps * self.gain * self._local.eps**0.5
        return negligible

    @property
    def from_x(self) -> Tensor:
        """How much the last digits of x can raise the loss at a minimum: a few ε² Σ xᵢ²Hᵢᵢ."""
        local = self._local
        steps, rise, term_size = self.scaling
        terms = ((local.x / steps).square() * rise[:, None]).minimum(term_size[:, None])
        return _X_MARGIN * local.eps**2 * (terms * local.free).sum(dim=1)

    @property
    def of_loss(self) -> Tensor:
        """The whole error of the loss f: its own rounding, plus √(from_x · |f|) + from_x.

        The last two are what an error δ in the residuals adds to a sum of squares, as in
        (r + δ)² − r².
        """
        local = self._local
        from_x = self.from_x
        # A loss that has fallen to zero may be a difference of terms as large as it once was, as a
        # cross entropy is.
        size = self.gain.where(self.loss_is_zero, local.loss.abs())
        rounding = (local.eps * size).maximum(self.loss_error)
        return _LOSS_MARGIN * rounding + (from_x * local.loss.abs()).sqrt() + from_x

    def explains(self, predicted: Tensor, predicted_by_error: Tensor) -> Tensor:
        """Return whether a predicted reduction is no more than noise would predict at a minimum.

        Either the dtype alone accounts for it; or the gradient's sampled error predicts about as
        much, and the loss could not show it.
        """
        by_dtype: Tensor = predicted <= self.from_x + _DECREMENT_MARGIN * self.negligible_decrement
        by_sample = predicted <= _SAMPLE_MARGIN * predicted_by_error
        return by_dtype | (by_sample & (predicted <= self.of_loss))

    def is_harmless(self, excess: Tensor) -> Tensor:
        """Return whether a loss that may be `excess` above its minimum is close enough to it."""
        local = self._local
        eps = local.eps
        # A run that began at its end, as from an earlier fit, has no gain to compare with.
        began_at_end = (local.gain <= self.of_loss) & ~local.x_has_grown
        # Nor has one whose constant hides all that it gained, and one rounding must stand in.
        loss_scale = local.loss_scale.maximum(eps * local.loss.abs())
        size = local.loss.abs().where(began_at_end, loss_scale)
        is_small: Tensor = excess <= harmless_share(eps) * size
        # A polynomial in raw float32 data is noisier. That passes if it is lost in the gain too.
        is_lost_in_gain = excess <= (local.loss.abs() / _RAW_DATA_DIVISOR).minimum(eps * local.gain)
        return is_small | is_lost_in_gain | self.loss_is_zero

    def ends_drift(self, predicted: Tensor) -> Tensor:
        """Return whether x drifts outwards, and a predicted reduction is within the loss's error.

        A minimum at infinity has no last digit of x to reach, so that of the loss must do. The
        error is taken without its safety margin, and without the share of a constant in the loss.
        """
        local = self._local
        is_lost = predicted * local.loss.abs() <= self.of_loss / _LOSS_MARGIN * local.loss_scale
        return local.has_drifted_twice & is_lost

    def has_lower_probe(self) -> Tensor:
        """Return whether some probe was lower than the centre by more than rounding."""
        local = self._local
        margin = self.of_loss.maximum(loss_noise(local.loss, local.eps))
        return local.lowest.loss < local.loss - margin


def harmless_share(eps: float) -> float:
    """Return the share of a loss that may be left to gain at a minimum, hidden by noise.

    It is 0.035 % in float32 and 0.01 % in float64. Noise beyond that could hide a real gain, and
    shows only that the dtype is too coarse for the problem.
    """
    return float(max(eps**0.5, _MIN_HARMLESS_SHARE))


def _may_be_symmetric(local: Neighbourhood) -> Tensor:
    """Return whether free variables are exactly zero or alike, as at a saddle of a symmetry.

    A mixture whose components start alike ends at one, and only the whole Hessian shows that.
    """
    if local.x.shape[1] > MAX_DIRECTIONS:  # there is no room for the Hessian
        return torch.zeros_like(local.free[:, 0])
    sizes = local.x.abs().where(local.free, torch.nan).sort(dim=1).values
    has_zero = (sizes == 0).any(dim=1)
    has_twins = (sizes[:, 1:] == sizes[:, :-1]).any(dim=1)
    return has_zero | has_twins
