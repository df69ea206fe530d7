"""The rules of SQP, each on a problem or at a point that needs it.

Where SQP gives up, an optimizer takes over and may hide that. So these tests run SQP alone.
"""

import numpy as np
import pytest
import torch
from scipy.optimize import rosen

import torchqn
from tests.helpers import vector
from torchqn import Constraint, Status
from torchqn.constraints import sqp_run
from torchqn.constraints.quadratic import LinearConstraints, solve_quadratic
from torchqn.constraints.sqp_curvature import InverseFactor, MeasuredCurvatures, curvature_by_values
from torchqn.constraints.sqp_search import MeritTrial, search_merit
from torchqn.constraints.sqp_stopping import lower_point_downhill, lower_point_of_tiny_loss
from torchqn.constraints.sqp_weak_limits import lower_point_off_weak_limits

NEVER_ACTIVE = Constraint(torch.sum, lower=-1e30)  # It makes `minimize` choose SQP.
SUMS_TO_ONE = Constraint(torch.sum, 1, 1)
CIRCLE = Constraint(lambda x: x @ x, 1, 1)
GAVE_UP = Status.SEARCH_FAILED.value
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class Finished(Exception):
    """Carries SQP's result and its method out of `minimize`."""


@pytest.fixture
def run(monkeypatch):
    """A function like `minimize`, which returns SQP's result and its method."""
    make_result = sqp_run.SqpRun._result

    def finish(self, method, *arguments):
        raise Finished(make_result(self, method, *arguments), method)

    def minimize(loss, start, constraints=NEVER_ACTIVE, max_iter=300, **options):
        with pytest.raises(Finished) as caught:
            torchqn.minimize(loss, start, constraints=constraints, max_iter=max_iter, **options)
        return caught.value.args

    monkeypatch.setattr(sqp_run.SqpRun, "_result", finish)
    return minimize


@pytest.fixture
def method_at(run):
    """A function that returns the method at its start, or after a move from there to `at`."""

    def build(loss, start, constraints=NEVER_ACTIVE, at=None, **options):
        _, method = run(loss, vector(*start), constraints, max_iter=0, **options)
        if at is not None:
            move(method, *at)
        return method

    with np.errstate(all="ignore"):
        yield build


def move(method, *x):
    method._move_to(method._program.evaluate(np.array(x, dtype=float)))


def step_of(method):
    return method.model.solve_subproblem(method._hessian.matrix)


def measured(method):
    method._measure_curvature(step_of(method))
    assert method._is_curvature_measured(step_of(method))
    return method


def squares(x):
    return x @ x


def solves(ended, best, rel=1e-6):
    result, _ = ended
    return result.success and result.fun == pytest.approx(best, rel=rel, abs=1e-12)


# Whole problems.


@pytest.mark.parametrize("size", [1e-11, 1e-15])
def test_a_circle_from_a_tiny_start_is_not_infeasible(run, size):
    result, _ = run(lambda x: x[0] + 2 * x[1], size * vector(-2.5, 0.4), CIRCLE)
    assert result.status is not Status.INFEASIBLE
    assert result.violation < 1e-6


def test_a_can_whose_restoration_gets_stuck_is_not_infeasible(run):
    for volume in (1e-3, 1.93e-3, 3e-3):
        holds = Constraint(lambda x: np.pi * x[0] ** 2 * x[1], volume)
        result, _ = run(lambda x: 2 * np.pi * x[0] * x.sum(), vector(1, 1), holds, bounds=(0, None))
        assert result.status is not Status.INFEASIBLE


def test_an_unbounded_linear_program(run):
    result, _ = run(lambda x: -x[0], vector(0, 1), Constraint(torch.diff, 1, 1))
    assert result.status is Status.UNBOUNDED


def test_a_logarithm_is_given_up_once_x_has_outgrown_its_constraint(run):
    line = Constraint(torch.diff, 1, 1)
    result, _ = run(lambda x: -x[0].log(), vector(1, 2), line, bounds=(0.1, None))
    assert result.status is Status.UNBOUNDED
    assert result.x.max() < 1e20


def test_a_start_far_from_the_origin_whose_violations_are_a_few_digits(run):
    origin = 1177415499.0
    start = vector(*[origin] * 6)
    assert solves(run(lambda x: squares(x - origin), start, Constraint(torch.diff, 1)), 17.5, 1e-4)


def test_equalities_that_contradict_each_other(run):
    result, _ = run(squares, vector(1, 2, 3), [SUMS_TO_ONE, Constraint(torch.sum, 0, 0)])
    assert result.status is Status.INFEASIBLE


def test_square_roots_from_a_corner_of_the_simplex(run):
    weights = vector(4.07, 4.13, 1.07)
    ended = run(lambda x: -weights @ x.sqrt(), vector(0, 0, 1), SUMS_TO_ONE, bounds=(5e-25, None))
    assert solves(ended, -float(weights.norm()))


def test_a_box_of_a_given_volume_from_a_tiny_one(run):
    prices = vector(1.056, 7.96, 0.194)
    ended = run(
        prices.dot, 7.43e-5 * vector(1, 1, 1), Constraint(torch.prod, 62.3), bounds=(0, None)
    )
    assert solves(ended, 3 * float(62.3 * prices.prod()) ** (1 / 3))


def test_double_wells_in_small_units(run):
    units = vector(1.8e-3, 5e-3, 0.25, 0.056, 1.9e-3)
    depths = vector(7.3, 9.1, 2.1, 29, 1.7)
    assert solves(run(lambda x: depths @ ((x / units) ** 2 - 1) ** 2, 0 * units), 0)


def test_a_narrow_well_beside_a_weak_bound(run):
    def loss(x):
        return ((x[0] / 0.009) ** 2 - 1) ** 2

    assert solves(run(loss, vector(0), bounds=(0, None)), 0)


# The search, and the update of B.


def test_a_loss_that_falls_without_end_outside_a_curved_constraint(method_at):
    method = method_at(lambda x: -(x[0] ** 8), [0.1], Constraint(lambda x: x[0] ** 4, upper=1e-3))
    step = step_of(method)._replace(d=np.array([0.9]))
    weights = np.zeros(1)
    trial = search_merit(method.model, step, np.eye(1), weights, np.ones(1), 1e-16)
    assert trial.point.x < 0.5


def test_a_last_step_is_taken_though_unseen_noise_raises_the_loss(method_at):
    method = method_at(lambda x: 1 + x[0] ** 2 + 1e-12 * (x[0] < 9e-8), [1], at=[1e-7])
    method._hessian = InverseFactor(np.array([0.5**0.5]))
    assert abs(method._line_search(step_of(method)).point.x) < 1e-15
    # At a kink such steps would have no end.
    trials = [method._line_search(step_of(method)) for _ in range(30)]
    assert trials[-1] is None or not trials[-1].is_accepted or trials[-1].point.x > 8e-8


@pytest.mark.parametrize(("typical", "length"), [(1, 1), (1e-20, 1e40)])
def test_a_step_that_is_too_long_by_many_orders_is_cut_back(method_at, typical, length):
    method = method_at(lambda x: (1e20 * x[0] - 1) ** 2, [0])
    method.model.typical_x = np.full(1, typical)
    step = step_of(method)._replace(d=np.full(1, length))
    trial = search_merit(method.model, step, np.eye(1), np.zeros(1), np.ones(1), 0.0)
    assert trial.point.loss < 1


def test_a_pair_of_one_sided_and_central_differences_leaves_the_measured_curvature(method_at):
    method = method_at(lambda x: 1 + np.sum((np.asarray(x) - 1) ** 2), [3])
    method._move_to(method._program.evaluate(np.array([1 + 1e-6])), one_sided=True)
    factor = measured(method)._hessian.matrix.copy()
    assert method._take(step_of(method)).moved
    assert np.array_equal(method._hessian.matrix, factor)


def test_a_first_pair_whose_curvature_is_rounding_does_not_scale_all_of_b():
    hessian = InverseFactor(np.ones(2))
    hessian.update(np.array([1.0, 0]), np.array([1e-16, 0]))
    assert hessian.matrix[1, 1] < 100


def test_a_failed_search_teaches_b_a_far_larger_curvature(method_at):
    method = method_at(lambda x: 1e6 * x[0] ** 2 + 1e9, [1])
    method._hessian = InverseFactor(np.ones(1))
    step = step_of(method)
    u = np.array([-3.0])
    trial = MeritTrial(method._program.evaluate(1 + u), u, False)
    assert not method._after_failed_search(step, trial).code
    assert method._hessian.matrix.item() ** -2 == pytest.approx(2e6)


def test_a_failed_search_with_nothing_to_gain_is_a_success(method_at):
    method = method_at(lambda x: 1 + squares(x - 1), [3], at=[1])
    assert method._after_failed_search(step_of(method), None).code == Status.PRECISION_LIMIT.value


def test_a_row_that_repeats_an_active_one_up_to_its_error_is_no_conflict():
    matrix = np.array([[1.0, 0], [-1, -1e-9]])
    rows = LinearConstraints(matrix, np.zeros(2), np.full(2, np.inf), np.zeros(2))
    solution = solve_quadratic(np.array([1.0, -1]), rows, rank_tolerance=1e-7)
    assert np.allclose(solution.u, [0, 1])


def test_variables_whose_slopes_differ_by_chance_share_a_unit(method_at):
    method = method_at(lambda x: squares(x - vector(0.3, 1, 3)), [0, 0, 0], CIRCLE)
    assert (method._units == 1).all()


def test_units_that_are_far_apart_are_read_from_the_slopes_and_the_start(method_at):
    units = vector(1e-4, 1e4)
    method = method_at(lambda x: squares(x / units), units.tolist())
    assert method._units[1] > 1e5 * method._units[0]


# Recovery.


def test_a_conflict_is_met_by_restoration_before_any_other_remedy(method_at):
    method = method_at(squares, [3, 4], CIRCLE)
    method._hessian.is_fresh = False
    method._recover(is_conflict=True)
    assert method.model.is_nearly_feasible


def test_differences_are_retaken_and_after_a_second_recovery_stay_central(method_at):
    method = method_at(lambda x: rosen(np.asarray(x)), [3, 4])
    assert not method._recover().code
    assert method._one_sided
    move(method, 2, 3)
    assert not method._recover().code
    assert not method._one_sided


def test_short_steps_cast_doubt_on_differences(method_at):
    method = method_at(lambda x: rosen(np.asarray(x)), [3, 4])
    step = step_of(method)
    short = MeritTrial(method.model.point, 1e-4 * step.solution.u)
    method._count_short_step(step, short)
    assert method._short_steps == 1


@pytest.mark.parametrize(
    "remedy",
    [
        lambda method: (move(method, 3, 4), method._recover(is_conflict=True))[1],
        lambda method: method._restart(method.model.point),
        lambda method: method._measure_curvature(step_of(method)),
    ],
    ids=["recoveries", "restarts", "measurements"],
)
def test_no_remedy_is_tried_for_ever(method_at, remedy):
    method = method_at(lambda x: x[0], [-1, 0], CIRCLE)
    assert not remedy(method).code
    assert GAVE_UP in (remedy(method).code for _ in range(15))


@pytest.mark.parametrize(
    ("at", "goes_on"),
    [((0.6, 0.4), True), ((5, -4), False), ((0.1, 0.1), False)],
    ids=["lower", "higher", "infeasible"],
)
def test_an_optimizer_takes_over_from_the_start_if_sqp_has_gone_astray(method_at, at, goes_on):
    method = method_at(squares, [1, 0], SUMS_TO_ONE, at=at)
    assert method.best_start.tolist() == (list(at) if goes_on else [1, 0])


def test_a_minimum_above_a_feasible_start_is_no_success(method_at):
    method = method_at(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2, [-1], at=[0.93])
    assert method._succeed(Status.PRECISION_LIMIT).code == GAVE_UP


@pytest.mark.parametrize(
    ("loss", "constraint", "status"),
    [
        (lambda x: -x[0], NEVER_ACTIVE, Status.UNBOUNDED),
        (lambda x: (x[0] - 1e40) ** 2, NEVER_ACTIVE, Status.SEARCH_FAILED),
        (lambda x: -x[0], Constraint(lambda x: x[0], upper=1e40), Status.SEARCH_FAILED),
        (
            lambda x: -x[0],
            Constraint(lambda x: x.diff().expand(2), [1, None], [None, 0]),
            Status.INFEASIBLE,
        ),
    ],
    ids=["endless", "a far minimum", "a far limit", "a contradiction that rounding hides"],
)
def test_the_verdict_far_out(method_at, loss, constraint, status):
    method = method_at(loss, [1, 1], constraint, at=[1e40, 1e40])
    method._hessian = InverseFactor(np.full(2, 1e20))  # under which a step would gain much
    assert method.iterate(False).code == status.value


# The end.


def test_a_measurement_does_not_hold_far_along_a_level_valley(method_at):
    method = measured(method_at(lambda x: 1 + x[0] ** 2, [0, 1]))
    move(method, 0, 2)
    assert not method._is_curvature_measured(step_of(method))


def test_a_measurement_does_not_hold_once_a_limit_has_been_freed(method_at):
    method = measured(method_at(lambda x: 1 + x[0] + x[1] ** 2, [0, 0], bounds=(0, None)))
    step = step_of(method)
    freed = step._replace(solution=step.solution._replace(active=[]), gain=1e-9)
    assert not method._is_curvature_measured(freed)


def test_after_a_measurement_that_came_too_soon_the_next_one_waits_longer(method_at):
    method = measured(method_at(lambda x: 1 + x[0] ** 2, [1e6], at=[1e-3]))
    step = step_of(method)
    before = method._stopping.final_gain(method.model, step)
    method._measure_curvature(step)
    assert method._stopping.final_gain(method.model, step) < before / 1000


def test_each_new_saddle_may_be_left(method_at):
    method = method_at(lambda x: ((x * x - 1) ** 2).sum(), [0, 0, 0])
    for saddle in ([0, 0, 0], [1, 0, 0], [1, 1, 0]):
        move(method, *saddle)
        assert method._measure_curvature(step_of(method)).moved


@pytest.mark.parametrize(("last_violation", "is_end"), [(1e-13, True), (1e-6, False)])
def test_a_slight_violation_is_rounding_once_steps_do_not_lessen_it(
    method_at, last_violation, is_end
):
    method = method_at(lambda x: 1 + 0 * x[0], [1 + last_violation], SUMS_TO_ONE, at=[1 + 1e-13])
    step = step_of(method)._replace(gain=0.0, d=np.zeros(1))
    assert method._stopping.is_at_precision_limit(method.model, step) == is_end


def test_a_variable_along_which_the_values_are_flatter_than_b_gets_a_larger_size(method_at):
    method = method_at(lambda x: 1 + 1e-4 * x[0] ** 2, [0])
    method._hessian = InverseFactor(np.ones(1))
    as_b = MeasuredCurvatures(np.eye(1), np.ones(1), np.zeros(1))
    method._confirm_by_values(step_of(method), as_b, noise=1e-15)
    assert method.model.typical_x > 100


def test_a_quartic_minimum_is_lopsided_but_no_kink(method_at):
    method = method_at(lambda x: x[0] ** 4, [1], at=[1e-3])
    step = step_of(method)._replace(gain=0.0)
    assert curvature_by_values(method.model, step, np.array([1e3]), 1e-15) == pytest.approx(6)


def test_a_gain_that_is_a_rounding_of_the_whole_fall_is_noise(method_at):
    method = method_at(lambda x: x[0] ** 4, [1], at=[1e-5])
    assert 1e-20 < method._stopping.noise(method.model, step_of(method)) < 1e-14


def test_a_level_direction_agrees_with_any_b(method_at):
    method = method_at(lambda x: 1 + x[0] ** 2, [0, 1])
    assert curvature_by_values(method.model, step_of(method), np.array([0, 1e8]), 1e-15) == 1


def test_a_rough_one_sided_slope_is_not_taken_for_a_kink(method_at):
    method = method_at(lambda x: 1 + x[0] ** 2 / 2, [0])
    model = method.model
    step = step_of(method)
    model.derivatives = model.derivatives._replace(gradient=np.array([1e-5]), relative_error=1e-8)
    assert curvature_by_values(model, step, np.ones(1), 1e-15) == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize(
    ("loss", "start", "at"),
    [
        (lambda x: 1 + (x[0] - 1) ** 2 + 1e-6 * (x[1] - 1) ** 2, [1, 1e-12], None),
        (lambda x: 1 + 1e-12 * (x[0] - 2) ** 2, [1e9], [1]),
    ],
    ids=["a variable that has always been tiny", "a fall below the noise that a far start allows"],
)
def test_the_values_show_a_slope_that_b_has_hidden(method_at, loss, start, at):
    method = method_at(loss, start, at=at)
    method.model.typical_x = abs(method.model.point.x)
    lower = lower_point_downhill(method.model, method._stopping)
    assert lower.loss < method.model.point.loss


def test_a_loss_that_only_nears_zero_as_x_grows_is_not_followed(method_at):
    method = method_at(lambda x: (-x[0]).exp(), [1], at=[40])
    assert lower_point_of_tiny_loss(method.model, step_of(method), method._stopping) is None


@pytest.mark.parametrize(("x", "unmeasured"), [(0, []), (1e-7, [0])], ids=["on it", "just off it"])
def test_a_weak_limit_that_the_last_subproblem_has_left_out(method_at, x, unmeasured):
    above_zero = Constraint(lambda x: x[0], lower=0)
    method = method_at(lambda x: (x[0] ** 2 - 1) ** 2, [1], above_zero, at=[x])
    lower = lower_point_off_weak_limits(method.model, step_of(method), unmeasured, np.eye(1), 1e-8)
    assert lower.loss < 1 - 1e-5
