"""The rules of the method of multipliers, each on a problem or at a point that needs it.

The first tests run whole problems. The others put the method at one point, in a state that a run
reaches only by chance or after many iterations, and check what it decides there.
"""

import math
from dataclasses import replace

import pytest
import torch

import torchqn
from tests.helpers import assert_near, vector
from torchqn import Constraint, Status
from torchqn.optimizers.augmented_lagrangian import Rounds

EPS = torch.finfo(torch.float64).eps
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class Problem:
    """A loss and constraints as functions of x, with an optimizer and a count of the calls."""

    def __init__(self, loss, constraints, start, **options):
        self.loss = loss
        self.constraints = constraints
        self.x = vector(*start).requires_grad_()
        self.options = options
        self.optimizer = torchqn.AugmentedLagrangian([self.x], **options)
        self.points = []

    def __call__(self):
        self.points.append(self.x.detach().clone())
        return self.loss(self.x), [replace(c, fun=c.fun(self.x)) for c in self.constraints]

    def solve(self, max_iter=300):
        return self.optimizer.solve(self, max_iter)

    def rounds(self):
        """Return the rounds of a call, before the first."""
        return Rounds(torchqn.LBFGS([self.x], **self.options), self, None, 300)

    def state(self, at=None, **fields):
        """Return the multipliers with these fields, and the closure at the start or at `at`."""
        rounds = self.rounds()
        if at is not None:
            rounds._problem.move_to(vector(*at))
        return replace(rounds.multipliers, **fields), rounds._problem


def squares(x):
    return x @ x


def first(x):
    return x[0]


SUMS_TO_ONE = Constraint(torch.sum, 1, 1)


# The first penalties.


def first_penalties(*arguments):
    return Problem(*arguments).state()[0].penalties


def test_a_constraint_that_is_all_but_flat_gets_the_penalty_of_a_limit_nearby():
    """The tangent of xyz puts its limit 1e13 times as far away as it is."""
    multipliers, _ = Problem(torch.sum, [Constraint(torch.prod, lower=1)], [1e-7] * 3).state()
    assert multipliers.worst_error < 1
    assert multipliers.penalties > 1e-9


@pytest.mark.parametrize(
    ("loss", "constraint"),
    [
        (torch.sum, lambda x: x @ x - 1),
        (torch.sum, lambda x: torch.stack([x.sum() - 1, x.prod()])),
        (squares, lambda x: x.sum() - 1),
    ],
    ids=["a flat constraint", "a flat constraint that is met", "a flat loss"],
)
def test_the_first_penalties_follow_the_units_where_a_gradient_is_zero(loss, constraint):
    def penalties(of_loss, of_constraint):
        given = [Constraint(lambda x: of_constraint * constraint(x), 0, 0)]
        return first_penalties(lambda x: of_loss * (1 + loss(x)), given, [0, 0])

    assert_near(penalties(1e6, 1e-3) / penalties(1, 1) / 1e12, 1, 1e-9)


def test_a_constant_in_the_loss_does_not_weaken_the_first_penalty():
    small, large = (
        first_penalties(lambda x, c=c: c + x @ x, [SUMS_TO_ONE], [1, 2]) for c in (1e2, 1e12)
    )
    assert_near(large / small, 1, 1e-9)


# The cost of a call.


def test_no_point_is_evaluated_twice_to_begin_a_step():
    problem = Problem(squares, [SUMS_TO_ONE], [1, 2], max_iter=1)
    problem.optimizer.step(problem)
    assert sum(torch.equal(point, problem.points[0]) for point in problem.points) == 1


@pytest.mark.parametrize("max_eval", range(2, 12))
def test_a_budget_of_calls_covers_the_end_of_each_round(max_eval):
    problem = Problem(lambda x: x.cosh().sum(), [SUMS_TO_ONE], [1, 2], max_eval=max_eval)
    assert problem.solve().status is Status.MAX_EVAL
    assert len(problem.points) <= max_eval


def test_many_constraints_do_not_cost_a_backward_pass_each():
    problem = Problem(squares, [Constraint(torch.diff, lower=1)], [0] * 300)
    passes = []
    problem.x.register_hook(passes.append)
    problem.rounds()
    assert len(passes) < 100


def test_a_loose_tolerance_that_the_start_meets_leaves_x_alone():
    problem = Problem(squares, [SUMS_TO_ONE], [0.5, 0.5], tolerance_grad=1e-6)
    rounds = problem.rounds()
    rounds.multipliers.values = vector(-1)
    result = rounds.run()
    assert (result.success, result.n_iter) == (True, 0)


def test_a_start_at_the_minimum_without_constraints_is_left_alone():
    result = Problem(squares, [Constraint(torch.sum, upper=1)], [0, 0]).solve()
    assert (result.success, result.n_iter) == (True, 0)


# A problem that changes between calls.


def test_another_number_of_constraints():
    problem = Problem(squares, [Constraint(lambda x: x[:2], 1, 1)], [0, 0, 0])
    problem.solve(3)
    problem.constraints = [Constraint(lambda x: x, 2, 2)]
    assert_near(problem.solve().x, 2, 1e-9)


def test_parameters_that_are_added_between_calls():
    x, y = (vector(0, 0).requires_grad_() for _ in range(2))
    optimizer = torchqn.AugmentedLagrangian([x])

    def closure():
        return x @ x + y @ y, [Constraint(x.sum() + y.sum(), 1, 1)]

    optimizer.solve(closure, 3)
    optimizer.add_param_group({"params": [y]})
    assert_near(optimizer.solve(closure).x, 0.25, 1e-7)


def test_added_parameters_that_run_away_in_the_round_that_was_under_way():
    x, y = vector(3, 1).requires_grad_(), vector(0).requires_grad_()
    optimizer = torchqn.AugmentedLagrangian([x])

    def closure():
        return x.cosh().sum() - y.sum(), [Constraint(x.sum(), 1, 1)]

    optimizer.solve(closure, 1)
    optimizer.add_param_group({"params": [y]})
    assert optimizer.solve(closure, 300).status is Status.UNBOUNDED


@pytest.mark.parametrize(
    ("state", "keeps_penalties", "keeps_values"),
    [
        ({}, True, True),
        ({"is_last": True, "feasible_loss": 0.5}, False, True),
        ({"is_last": True}, False, False),
    ],
    ids=["under way", "solved", "infeasible"],
)
def test_what_another_problem_inherits(state, keeps_penalties, keeps_values):
    old = {"penalties": vector(1e9), "values": vector(-7), "error": 1e-9, "failed_rounds": 20}
    before, closure = Problem(squares, [SUMS_TO_ONE], [1, 2]).state(last_value=0.0, **old, **state)
    after = before.resumed_for(closure)
    assert (after.penalties.item() == 1e9) == keeps_penalties
    assert after.values.item() == (-7 if keeps_values else 0)
    assert (after.error, after.failed_rounds) == (math.inf, 0)


# What counts as feasible.


def ends_with_violation(roundings, origin=1.0, **state):
    """Return whether a run may end where x₀ − x₁ = 0 is off by so many roundings of its terms."""
    violation = roundings * EPS * origin * 2**0.5
    problem = Problem(
        lambda x: 0 * x.sum(),
        [Constraint(lambda x: x[0] - x[1], violation, violation)],
        [origin, origin],
    )
    multipliers, closure = problem.state(**{"error": 0.0, **state})
    return multipliers.end_round(closure, Status.PRECISION_LIMIT, True) is Status.PRECISION_LIMIT


@pytest.mark.parametrize(
    ("roundings", "failed_rounds", "worst_error", "is_feasible"),
    [
        (4, 0, 0.0, True),
        (14, 0, 1.0, False),
        (14, 1, 0.0, True),
        (200, 1, 1.0, False),
        (200, 4, 1.0, True),
        (200, 4, 1e-9, False),
        (5000, 4, 1.0, False),
    ],
    ids=[
        "rounding",
        "may still fall",
        "has stopped falling",
        "too large to excuse so soon",
        "tiny beside the error that was removed",
        "as large as it ever was",
        "more than rounding can explain",
    ],
)
def test_a_violation_is_excused_only_once_it_has_stopped_falling(
    roundings, failed_rounds, worst_error, is_feasible
):
    state = {"failed_rounds": failed_rounds, "worst_error": worst_error}
    assert ends_with_violation(roundings, **state) == is_feasible


def test_noise_is_probed_only_where_that_can_change_the_verdict():
    problem = Problem(squares, [Constraint(first, 1 + 24 * EPS, 1 + 24 * EPS)], [1, 1])
    multipliers, closure = problem.state(error=0.0, failed_rounds=1)
    assert multipliers.end_round(closure, Status.MAX_ITER, False) is None
    assert multipliers.is_last
    assert len(problem.points) == 1


def test_the_wiggles_of_a_constraint_that_is_far_from_met_are_no_noise():
    wave = Constraint(lambda x: (50 * x[0]).sin(), lower=2)
    multipliers, closure = Problem(squares, [wave], [0.1]).state(error=0.0, failed_rounds=2)
    assert multipliers.end_round(closure, Status.PRECISION_LIMIT, True) is None
    assert closure.calls == 1


def test_no_stall_is_examined_for_a_violation_that_may_be_rounding():
    multipliers, closure = Problem(squares, [SUMS_TO_ONE], [0.5, 0.5 + 1e-12]).state(error=0.0)
    multipliers.end_round(closure, Status.MAX_ITER, False)
    assert (multipliers.failed_rounds, multipliers.examines_stalls) == (1, False)


@pytest.mark.parametrize(
    ("start", "end", "state", "is_feasible"),
    [
        (1, 1e-22, {}, True),
        (1, 1e-16, {}, False),
        (1, 1e-16, {"failed_rounds": 1, "error": 0.0}, True),
        (1, 1e-16, {"is_last": True}, True),
        (1e12, 1e-9, {"is_last": True, "reach": (1e12, 1.0)}, False),
        (1e12, 1e-9, {"is_last": True, "other": 1e9}, False),
    ],
    ids=["vanished", "may still fall", "stuck", "last round", "was far out", "started far out"],
)
def test_a_variable_that_is_held_at_zero(start, end, state, is_feasible):
    state = dict(state)
    other = state.pop("other", 1)
    if "reach" in state:
        state["reach"] = vector(*state["reach"])
    problem = Problem(lambda x: 0 * x[1], [Constraint(first, 0, 0)], [start, other])
    multipliers, closure = problem.state(at=[end, other], **state)
    assert (multipliers.end_round(closure, Status.PRECISION_LIMIT, True) is not None) == is_feasible


# The update after a round.


def test_the_rounding_of_one_constraint_hides_no_progress_of_another():
    limits = vector(1e12 + 2**-12, 1e-6)
    problem = Problem(squares, [Constraint(lambda x: x, limits, limits)], [1e12, 0])
    multipliers, closure = problem.state(error=1e-4)
    before = multipliers.penalties
    multipliers.end_round(closure, Status.MAX_ITER, False)
    assert multipliers.failed_rounds == 0
    assert torch.equal(multipliers.penalties, before)


def test_a_round_that_is_feasible_by_chance_does_not_make_the_next_one_a_failure():
    multipliers, closure = Problem(squares, [SUMS_TO_ONE], [0.5, 0.5]).state(error=1.0)
    multipliers.end_round(closure, Status.MAX_ITER, False)
    closure.move_to(vector(0.5, 0.501))
    multipliers.end_round(closure, Status.MAX_ITER, False)
    assert multipliers.failed_rounds == 0


def test_rounds_that_never_help_end_the_run_and_are_examined_ever_more_seldom():
    multipliers, closure = Problem(squares, [SUMS_TO_ONE], [1, 2]).state(error=0.0)
    examined = []
    for count in range(1, 100):
        status = multipliers.end_round(closure, Status.MAX_ITER, False)
        if status is not None:
            break
        if multipliers.examines_stalls:
            examined.append(count)
    assert status is Status.SEARCH_FAILED
    assert examined == [1, 2, 4, 8, 16]


@pytest.mark.parametrize(
    ("penalty", "first_loss", "status"),
    [(1e15, 5.0, Status.INFEASIBLE), (1e3, 5.0, None), (1e15, 1e12, None)],
    ids=["the penalty dominates", "the loss still counts", "the loss has changed far more"],
)
def test_a_violation_that_stays_is_infeasible_only_under_a_dominant_penalty(
    penalty, first_loss, status
):
    state = {"penalties": vector(penalty), "first_loss": first_loss}
    problem = Problem(squares, [SUMS_TO_ONE], [1, 2])
    multipliers, closure = problem.state(error=0.0, failed_rounds=3, **state)
    assert multipliers.end_round(closure, Status.PRECISION_LIMIT, True) is status


# Ends in a valley that too stiff a penalty has made.


@pytest.mark.parametrize(
    ("loss", "constraint", "state", "status"),
    [
        (first, Constraint(torch.sum, 3, 3), {}, None),
        (squares, Constraint(torch.sum, upper=3 + 1e-12), {}, None),
        (squares, Constraint(torch.sum, 3, 3), {"feasible_loss": -1e3}, Status.SEARCH_FAILED),
        (squares, Constraint(torch.sum, upper=9), {}, Status.PRECISION_LIMIT),
        (lambda x: 0 * x[0], Constraint(torch.sum, 3, 3), {}, Status.PRECISION_LIMIT),
    ],
    ids=["linear loss", "beside a wall", "far above the last end", "far from the wall", "no loss"],
)
def test_an_end_under_a_huge_penalty(loss, constraint, state, status):
    problem = Problem(loss, [constraint], [1, 2])
    multipliers, closure = problem.state(penalties=vector(1e20), **state)
    assert multipliers.end_round(closure, Status.PRECISION_LIMIT, True) is status


# The review of a long round.


def reviewed(loss, penalty, at=(1, 2), **state):
    """Return the multipliers after a review, for the constraint that x sums to 1."""
    multipliers, closure = Problem(loss, [SUMS_TO_ONE], at).state(
        penalties=vector(penalty), **state
    )
    multipliers.review(closure)
    return multipliers


def test_a_review_lowers_a_stiff_penalty_unless_rounds_have_needed_it():
    assert reviewed(squares, 1e12).penalties < 1e6
    assert reviewed(squares, 1e12, failed_rounds=1).penalties == 1e12


def test_a_penalty_is_not_stiff_because_the_variables_of_the_loss_are_still_tiny():
    assert reviewed(lambda x: x[1] ** 2, 1.0, at=(1, 1e-6)).penalties >= 1


def test_one_rough_probe_raises_a_soft_penalty_at_most_tenfold():
    assert 1e-9 < reviewed(squares, 1e-9).penalties <= 1.01e-8


@pytest.mark.parametrize(("value", "after"), [(-8, -6), (-1, 0), (8, 8)])
def test_a_review_may_only_shrink_a_multiplier(value, after):
    """Here ρd is 2, so the update λ + ρd would give −6, 1 and 10."""
    assert_near(reviewed(first, 1.0, values=vector(value)).values, after, 1e-9)


@pytest.mark.parametrize(("gain", "ends"), [(1e-3, True), (1.0, False)])
def test_a_long_round_ends_once_it_gains_little(gain, ends):
    rounds = Problem(squares, [SUMS_TO_ONE], [1, 2]).rounds()
    multipliers = rounds.multipliers
    multipliers.penalties = vector(1)  # so the penalty term is 2, beside a loss of 5
    assert replace(multipliers, reviewed_value=7 + gain).has_settled(rounds._problem.at) == ends


def test_a_long_round_is_reviewed_ever_more_seldom_and_runs_through_its_stalls():
    rounds = Problem(squares, [SUMS_TO_ONE], [1, 2]).rounds()
    rounds._begin_round(0)
    assert rounds._options_of_round(0).ends_at_stall
    rounds._prolong_round(240)
    options = rounds._options_of_round(240)
    assert (options.max_iter, options.tolerance_grad, options.ends_at_stall) == (80, 0, False)


def test_a_review_does_not_cut_the_last_round_short():
    rounds = Problem(squares, [SUMS_TO_ONE], [1, 2]).rounds()
    multipliers = rounds.multipliers
    multipliers.values = vector(-1)  # the true one, so that this round finds the solution
    multipliers.is_last = True
    rounds._begin_round(-100)
    multipliers.reviewed_value = 0.0
    assert rounds._round().success


# Runs that go far out.


@pytest.mark.parametrize(
    ("constraint", "at", "falls"),
    [
        (Constraint(lambda x: x[1] - x[0], 1, 1), (1e20, 1e20), True),
        (Constraint(lambda x: x[1] - x[0], 1, 1), (1e14, 1e14 + 1), True),
        (Constraint(lambda x: x[1], 0, 0), (1e20, 1), True),
        (Constraint(first, upper=1e6), (1e6, 0), False),
    ],
    ids=["no digits", "few digits", "a violation that doubles", "a far limit"],
)
def test_whether_a_fall_goes_on_twice_as_far_out(constraint, at, falls):
    rounds = Problem(lambda x: -x[0], [constraint], [0, 0]).rounds()
    rounds._problem.move_to(vector(*at))
    assert rounds._falls_farther_out() == falls


def test_a_local_minimum_near_the_start_is_no_runaway():
    def loss(x):
        return (x[0] - 1) ** 2 * (x[0] - 2) ** 2 - 0.01 * x[0]

    rounds = Problem(loss, [Constraint(first, upper=9)], [0]).rounds()
    rounds._problem.move_to(vector(1.005))
    assert not rounds._falls_farther_out()


def test_a_rough_round_that_ends_far_out_is_no_runaway():
    """A start that is tiny makes any point far, and any fall a plunge."""
    rounds = Problem(torch.sum, [Constraint(squares, upper=1)], [1e-15, 1e-15]).rounds()
    rounds._begin_round(0)
    rounds._problem.move_to(vector(-0.2, -0.2))
    assert rounds._end_round(Status.GRADIENT_TOLERANCE, ends_at_stall=True) is None
    assert_near(rounds._problem.x, -0.2, 1e-12)


def test_a_fall_within_the_constraints_is_unbounded_without_retreats():
    result = Problem(first, [Constraint(lambda x: x[1], upper=1)], [0, 0]).solve()
    assert result.status is Status.UNBOUNDED
    assert result.n_eval < 100


def test_a_fall_that_no_penalty_stops_ends_the_run():
    rounds = Problem(first, [Constraint(first, lower=0)], [1]).rounds()
    for _ in range(20):
        rounds._problem.move_to(vector(-1e40))
        if rounds._retreat_to(vector(1)) is not None:
            return
    pytest.fail("The run would go back for ever.")


def test_a_feasible_problem_whose_rounds_keep_ending_infeasible_fails():
    rounds = Problem(squares, [SUMS_TO_ONE], [0.5, 0.5]).rounds()
    assert Status.SEARCH_FAILED in (rounds._confirm_infeasibility() for _ in range(20))


@pytest.mark.parametrize(
    ("end", "status"), [((1e17, -1e17), Status.INFEASIBLE), ((0.5, 0.5), Status.PRECISION_LIMIT)]
)
def test_a_second_attempt_counts_only_if_it_lessens_the_violation(end, status):
    rounds = Problem(lambda x: 0 * x[0], [SUMS_TO_ONE], [0, 0]).rounds()
    rounds._begin_second_attempt(Status.INFEASIBLE)
    rounds._problem.move_to(vector(*end))
    assert rounds._better_of_attempts(Status.PRECISION_LIMIT) is status


def test_a_second_attempt_has_higher_penalties_and_the_first_ones_scales():
    rounds = Problem(squares, [SUMS_TO_ONE], [1, 2]).rounds()
    multipliers = rounds.multipliers
    penalty = multipliers.penalties.item()
    multipliers.loss_size = multipliers.first_loss = multipliers.worst_error = 1e9
    rounds._begin_second_attempt(Status.INFEASIBLE)
    assert multipliers.penalties > 50 * penalty
    assert multipliers.loss_size == multipliers.first_loss == multipliers.worst_error == 1e9


def test_higher_penalties_after_a_restart_do_not_use_up_the_failed_rounds():
    rounds = Problem(squares, [SUMS_TO_ONE], [1, 2]).rounds()
    rounds._restart_multipliers(tightenings=16)
    assert rounds.multipliers.failed_rounds == 1


# The multipliers that are reported.


@pytest.mark.parametrize(
    ("slope", "constraint", "bounds", "estimate", "expected"),
    [
        ((1, 1), Constraint(torch.sum, lower=0), None, [-1.1], [-1]),
        ((1, 5), Constraint(torch.sum, lower=0), [(None, None), (0, None)], [-1.1], [-1]),
        ((-1, -1), Constraint(torch.sum, lower=0), None, [-0.1], [0]),
        ((1, 0), Constraint(lambda x: x[0].expand(2), [0, -9]), None, [-1.1, 0], [-1, 0]),
    ],
    ids=["plain", "a bound takes the rest", "the wrong sign", "an inactive constraint"],
)
def test_the_multipliers_are_fitted_to_the_gradient(slope, constraint, bounds, estimate, expected):
    options = {"bounds": (vector(-math.inf, 0), None)} if bounds else {}
    multipliers, closure = Problem(vector(*slope).dot, [constraint], [0, 0], **options).state()
    fitted = closure.refine_multipliers(
        vector(*estimate), multipliers.scales, vector(*slope).norm()
    )
    assert_near(fitted, expected, 1e-3)


def test_a_fit_that_is_worse_once_its_signs_are_mended_is_not_reported():
    rows = torch.stack([vector(1, 0), vector(1, 0.01)])
    gradient = vector(1, 0.1)
    multipliers, closure = Problem(gradient.dot, [Constraint(rows.mv, lower=0)], [0, 0]).state()
    fitted = closure.refine_multipliers(vector(-0.5, -0.5), multipliers.scales, gradient.norm())
    assert (gradient + fitted @ rows).norm() < 0.1


def test_multipliers_that_leave_no_gradient_are_not_fitted():
    problem = Problem(torch.sum, [Constraint(torch.sum, lower=0)], [0, 0])
    multipliers, closure = problem.state()
    passes = []
    problem.x.register_hook(passes.append)
    closure.refine_multipliers(vector(-1), multipliers.scales, vector(1, 1).norm())
    assert len(passes) == 1
