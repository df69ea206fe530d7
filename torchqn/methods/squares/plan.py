"""The step that is to be tried from a site, and what its linear model says of convergence."""

from typing import NamedTuple

from torchqn.convergence.squares import Precision, has_full_rank, visible
from torchqn.device.rowwise import Each, any_entry, cast, dot, may_hold, smaller, where
from torchqn.methods.squares.sites import Evaluator, Site
from torchqn.methods.squares.step import Step, damped_step, within
from torchqn.problem.box import Box


class Plan(NamedTuple):
    step: Step
    precision: Precision
    predicted: Each  # for the step that no bound has stopped
    blur: Each  # the squared error of J, over its least singular values
    is_regular: Each  # the step is all but undamped, and every direction has a say in it

    @classmethod
    def of(
        cls, evaluator: Evaluator, site: Site, scaling: Each, damping: Each, active: Each
    ) -> "Plan":
        """`active` variables were stopped by a bound in the last step."""
        box, model, precision = evaluator.box, site.model, evaluator.precision(site)
        free: Each = True
        if box is not None:
            free = box.free(site.x, model.gradient)
            scaling = scaling * free
        step = damped_step(model, scaling, damping)
        predicted, variances = step.predicted, step.problem.variances
        shares = scaling * model.column_norms
        magnification = dot(variances, shares * shares)
        blur = site.accuracy**2 * magnification
        is_resolved = has_full_rank(blur + model.resolution**2 * magnification)
        # A bound on the share of the undamped step that the damping hides.
        is_undamped = damping * dot(variances, scaling > 0) < 0.25
        # A variable that the residuals do not feel here may yet lead down from a saddle.
        is_regular = is_undamped & is_resolved & ~any_entry((shares > 0) != free)
        if box is not None:
            room = Box(*(side - cast(site.x, site.cost) for side in box.approached(site.x, active)))
            step = within(room, step, model, damping)
        return cls(step, precision, predicted, blur, is_regular)

    @property
    def is_faint(self) -> Each:
        """Whether the cost could not show what the step gains."""
        return self.predicted <= visible(self.precision.noise)

    def leaves_nothing(self, before: Each) -> Each:
        """Whether the step is the last, if the one before it predicted this much."""
        predicted = self.predicted
        left = where(predicted < before, predicted * predicted / before, predicted)
        return self.is_faint & self.precision.is_nothing(left, smaller(self.blur, 0.01))

    def is_level(self, site: Site, gain: Each, blur: Each = 0.0) -> Each:
        """`gain` is by how much the cost has fallen since the start."""
        if may_hold(site.cost <= self.precision.eps * gain):
            # A wild start has gained far more than the cost that x explains.
            gain = smaller(site.model.curvature(cast(site.x, site.cost)) / 2, gain)
        return self.precision.is_level(self.predicted, blur, gain)

    def is_minimum(self, site: Site, gain: Each) -> Each:
        return self.is_regular & self.is_level(site, gain, self.blur)
