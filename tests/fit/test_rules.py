"""For each special rule of Levenberg-Marquardt, a problem that goes wrong or slowly without it.

A limit on calls lies between what the fit takes with its rule and what it takes without.
"""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

import torchqn
from benchmarks.problems import mgh, shapes
from tests.fit.families import FAMILIES
from tests.helpers import assert_near, vector
from torchqn import Status
from torchqn.core.loop import RUNNING, Progress
from torchqn.fit import large, levenberg_marquardt, stalls
from torchqn.fit.evaluation import Evaluator, FitPoint, Precision
from torchqn.fit.levenberg_marquardt import FitMethod
from torchqn.fit.step import StepPlan, plan_step

F32, F64 = torch.float32, torch.float64
T = FAMILIES["decay"].x


def misfit_of(model, x, y, dtype=F64):
    x, y = torch.tensor(x).to(dtype), torch.tensor(y).to(dtype)
    return lambda p: model(torch, x, *p) - y


def by_scipy(model, x, y, start, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point"}
    return scipy.optimize.least_squares(lambda p: model(np, x, *p) - y, start, **tight, **options)


def assert_solved(model, x, y, truth, start, dtype=F64, calls=math.inf, **options):
    """Assert that a fit from `start` ends as low as SciPy's does from the true parameters."""
    fit = torchqn.least_squares(
        misfit_of(model, x, y, dtype), vector(*start, dtype=dtype), max_iter=200, **options
    )
    inside = np.clip(truth, *options.get("bounds", (-np.inf, np.inf)))
    assert fit.success
    assert fit.cost <= 1.01 * by_scipy(model, x, y, inside, **options).cost
    assert fit.n_eval <= calls


def curve(name, row=0):
    family = FAMILIES[name]
    return family.model, family.x, family.data(0, rows=(row + 1,))[row], family.truth


def table(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases)


# The damping, the scaling and the trial of a step.

# The family, its row of data, the start, the dtype and the most calls.
POOR_STARTS = {
    "an unforeseen first step is taken back": ("peak", 7, (0.02, 0.6, 1.5, 3.2), F64, 60),
    "a step that was taken back is probed": ("peak", 109, (0.028, 0.48, 0.85, 5.5), F64, 60),
    "a sharp bend rejects a step": ("peak", 100, (6.6, 0.079, 2.1, 5.6), F64, 60),
    "a heavily damped step is probed": ("decay", 119, (14, 0.22, 1.2), F64, 60),
    "a probe shortens ever faster": ("decay", 0, (1e-14, 5, 0), F64, 60),
    "new scales get a new damping": ("decay", 71, (9e-8, 0.18, 13), F64, 60),
    "only a first step must be foreseen": ("two decays", 37, (14, 11, 13, 2.3), F32, 40),
    "a limit on a variable grows again": ("two decays", 145, (11, 6.6, 1.1, 2.2), F32, 100),
    "the damping falls fast": ("two decays", 72, (6.2, 5.2, 11, 2.8), F32, 80),
    "float32 starts with more damping": ("two decays", 118, (12, 1.1, 1.6, 0.54), F32, 60),
}


@table(POOR_STARTS)
def test_a_poor_start(case):
    name, row, *rest = case
    assert_solved(*curve(name, row), *rest)


def drawn(seed):
    """Return a curve, and a start whose entries are each off by up to a factor of ten."""
    family = list(FAMILIES.values())[seed % len(FAMILIES)]
    factors = 10 ** np.random.default_rng(seed).uniform(-1, 1, len(family.truth))
    start = np.round(family.truth * factors, 2)
    return family.model, family.x, family.data(seed), family.truth, start


# The seed, the dtype and the most calls.
DRAWN_STARTS = {
    "the first damping is slight": (35, F64, 60),
    "a rejection raises the damping to the curvature": (42, F64, 17),
    "a variable must not lose its effect": (39, F64, 150),
    "a restart that has gained gets a step before it is judged": (37, F32, 19),
}


@table(DRAWN_STARTS)
def test_a_drawn_start(case):
    seed, *rest = case
    assert_solved(*drawn(seed), *rest)


@pytest.mark.parametrize(("name", "unit", "calls"), [("step", 1e-6, 22), ("resonance", 1e-3, 21)])
def test_an_amplitude_that_starts_far_too_large_is_no_plateau(name, unit, calls):
    family = FAMILIES[name]
    y = family.data(3)
    start = np.ones(len(family.truth))
    fit = torchqn.least_squares(misfit_of(family.model, family.x, unit * y), start.tolist())
    assert_near(
        fit.cost / unit**2 / by_scipy(family.model, family.x, y, family.truth).cost, 1, 1e-6
    )
    assert fit.n_eval <= calls


def test_a_probe_may_miss_the_model_by_its_rounding():
    """At a round start, the column of a spot's angle is nothing but rounding."""
    family = FAMILIES["rotated"]
    y = family.model(np, family.x, *family.truth) + 3 * np.random.default_rng(19).normal(size=121)
    assert_solved(family.model, family.x, y, family.truth, family.start, F32, 80)


def test_a_rate_that_gains_its_effect_in_a_short_step_was_not_flung():
    assert_solved(*curve("decay"), (0, 1, 0), calls=30)


def polynomial(_, x, *coefficients):
    return sum(c * x**power for power, c in enumerate(coefficients))


def parabola_over(middle, noise, seed):
    u = np.linspace(-1, 1, 31)
    return middle + 15 * u, 1 + u + u * u + noise * np.random.default_rng(seed).normal(size=31)


def least_cost(x, y, degree):
    return np.polyfit((x - x.mean()) / x.std(), y, degree, full=True)[1][0] / 2


def test_long_steps_that_cancel_are_no_plateau():
    x, y = parabola_over(1e5, 0.1, 21)
    fit = torchqn.least_squares(misfit_of(polynomial, x, y), vector(0, 0, 0))
    assert_near(fit.cost / least_cost(x, y, 2), 1, 1e-5)
    assert fit.n_eval <= 30


def test_a_minimum_on_a_plateau_is_reached_in_the_end():
    y = 1 - 0.3 * T
    fit = torchqn.least_squares(
        misfit_of(lambda _, t, a, b: a.clamp(min=0) * t + b, T, y), vector(5, 0)
    )
    assert fit.success
    assert_near(fit.x[1], y.mean(), 1e-7)
    assert fit.n_eval <= 150


def test_a_curved_valley_is_followed_by_bent_steps():
    fit = torchqn.least_squares(lambda p: [1e3 * (p[1] - p[0].sin()), p[0] - 6], vector(0, 0))
    assert_near(fit.x, [6, math.sin(6)], 1e-9)
    assert fit.n_iter <= 65


# Bounds and robust losses.


def test_a_variable_that_a_bound_has_stopped_reaches_it_in_the_next_step():
    model, x, y, truth = curve("line")
    assert_solved(model, x, y, truth, (0, 0), calls=11, bounds=(-9, 1.5))


def test_bounds_that_cut_most_steps():
    """They need the others solved again, a first stop short of the bound, and no retreat."""
    family = FAMILIES["ringing"]
    draw = np.random.default_rng(36)
    truth = np.array(family.truth)
    has_top = draw.random(4) < 0.3
    upper = np.where(has_top, truth * (1 + 0.2 * draw.uniform(-1, 0.2)) + 0.01, np.inf)
    start = np.clip(np.round(truth * 10 ** draw.uniform(-1, 1, 4), 2), 0.011, upper)
    bounds = np.full(4, 1e-3), upper
    assert_solved(family.model, family.x, family.data(36), truth, start, calls=85, bounds=bounds)


def test_a_step_is_solved_again_for_each_set_of_bounds_that_it_meets():
    calls = 0
    for seed in range(6):
        draw = np.random.default_rng(seed)
        matrix, y = draw.random((40, 30)), draw.random(40)
        misfit = misfit_of(lambda lib, a, *p: a @ lib.stack(p), matrix, y)
        fit = torchqn.least_squares(misfit, [1.0] * 30, bounds=(0, None))
        assert_near(fit.x, scipy.optimize.nnls(matrix, y)[0], 1e-7)
        calls += fit.n_eval
    assert calls <= 50


def test_a_start_at_which_most_points_are_outliers():
    family = FAMILIES["step"]
    y = family.data(3)
    y[::7] += 3
    assert_solved(
        family.model, family.x, y, family.truth, family.start, F64, 120, loss="huber", f_scale=0.05
    )


def test_a_bounded_loss_does_not_admit_an_infinite_residual():
    with pytest.raises(ValueError, match="not finite"):
        torchqn.least_squares(lambda p: [p, p + torch.inf], vector(1), loss="arctan")


# The end of a fit.


def test_a_usual_fit_ends_one_jacobian_early():
    fits = [
        torchqn.least_squares(
            misfit_of(*curve(name)[:3], dtype), vector(*family.start, dtype=dtype)
        )
        for name, family in FAMILIES.items()
        for dtype in (F64, F32)
    ]
    assert all(fit.success for fit in fits)
    assert sum(fit.njev for fit in fits) <= 128


def test_an_exact_fit_needs_no_examination():
    calls = 0
    for family in list(FAMILIES.values())[:8]:
        y = family.model(np, family.x, *family.truth)
        start = 1.001 * vector(*family.truth, dtype=F32)
        fit = torchqn.least_squares(misfit_of(family.model, family.x, y, F32), start)
        assert_near(fit.x, family.truth, 1e-4)
        calls += fit.n_eval
    assert calls <= 100


def test_an_exact_fit_whose_residuals_have_several_roundings():
    calls = 0
    for seed in range(6):
        matrix = torch.tensor(np.random.default_rng(seed).normal(size=(6, 6)))
        fit = torchqn.least_squares(
            lambda p, a=matrix: (a @ (p - 1 / 3) + 30) - 30 + 1e-15, [3.0] * 6
        )
        assert_near(fit.x, 1 / 3, 1e-9)
        calls += fit.n_eval
    assert calls <= 90


def test_the_gradient_is_that_after_the_last_step():
    misfit = misfit_of(*curve("line")[:3])
    fit = torchqn.least_squares(lambda p: misfit(p - 1e6), vector(1e6, 1e6))
    x = fit.x.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(misfit(x - 1e6).square().sum() / 2, x)
    assert_near(fit.grad, gradient, 1e-11)


def test_a_last_step_does_not_leave_the_domain():
    fit = torchqn.least_squares(
        lambda p: [(p + 1e-10).where(p >= 0, torch.nan), 0 * p + 1], vector(1e-12)
    )
    assert fit.success
    assert_near(fit.cost, 0.5, 1e-12)


def test_a_cost_of_zero_is_reported_as_a_gradient_of_zero():
    fit = torchqn.least_squares(lambda p: (p - 1).clamp(min=0), vector(2, 3))
    assert (fit.status, fit.cost) == (Status.GRADIENT_TOLERANCE, 0)


def test_steps_that_the_cost_cannot_show_still_add_digits():
    model, x, _, truth = curve("peak")
    errors = []
    for seed in range(6):
        y = model(np, x, *truth) + 0.7 * np.random.default_rng(seed).normal(size=len(x))
        fit = torchqn.least_squares(misfit_of(model, x, y + 1e9), vector(2, 0, 1.2, 1e9))
        errors.append(abs(fit.x[2].item() - by_scipy(model, x, y, truth).x[2]))
    assert np.mean(errors) < 4e-7


def test_large_residuals_give_way_to_a_newton_step():
    """Brown and Dennis's function, whose least sum of squares is 85822.2."""
    fun, start = next((f, x) for name, f, x in mgh.least_squares() if "dennis" in name.lower())
    fit = torchqn.least_squares(fun, 10 * start)
    assert_near(2 * fit.cost, 85822.2, 0.1)
    assert fit.n_eval <= 280


def test_so_do_steps_that_converge_slowly():
    """Near the minimum of Fletcher's example, at zero, each step leaves 99 % of the error."""
    fit = torchqn.least_squares(lambda p: [p + 1, 0.99 * p * p + p - 1], vector(1))
    assert fit.success
    assert_near(fit.cost, 1, 1e-6)
    assert fit.n_iter <= 75


def test_a_restart_adds_the_digits_that_the_damping_has_hidden():
    errors = []
    for family, seed in (("two decays", 2), ("decay", 4), ("sine", 5)):
        model, x, y, truth, start = shapes.draw(family, seed)
        fit = torchqn.least_squares(misfit_of(model, x, y, F32), vector(*start, dtype=F32))
        found = np.sort(fit.x.tolist())  # since two terms may be swapped
        errors.append(abs(found / np.sort(by_scipy(model, x, y, truth).x) - 1).max())
    assert max(errors) < 4e-5


def test_a_parameter_without_effect_takes_one_examination():
    model, x, y, truth = curve("decay")
    fit = torchqn.least_squares(lambda p: model(np, x, *np.asarray(p)[:3]) - y, np.ones(4))
    assert fit.success
    assert_near(fit.x[:3], by_scipy(model, x, y, truth).x, 1e-6)
    assert fit.n_eval <= 700


def test_an_offset_inside_the_function_is_measured():
    family = FAMILIES["dose"]
    y = family.data(18)
    misfit = misfit_of(lambda *a: family.model(*a) + 1e12, family.x, y + 1e12)
    fit = torchqn.least_squares(misfit, vector(*family.start))
    assert fit.success
    assert_near(fit.x, by_scipy(family.model, family.x, y, family.truth).x, 1e-2)
    assert fit.n_eval <= 450


@pytest.mark.parametrize("beyond", [torch.nan, 1e3])
def test_a_wall_is_not_taken_for_such_an_offset(beyond):
    """The start is the lowest point before the wall, which the probe of the rounding crosses."""
    fit = torchqn.least_squares(
        lambda p: [(p + 3e-4).where(p >= 0, beyond), 0 * p + 1], vector(0), max_iter=30
    )
    assert_near(fit.cost, 0.5, 1e-6)
    assert fit.n_eval <= 100


def test_a_slight_gain_after_an_overshoot_meets_no_tolerance():
    """In Dennis and Schnabel's example, a step lands about as high on the minimum's other side."""
    t, y = vector(1, 2, 3), vector(2, 4, -4)
    fit = torchqn.least_squares(lambda p: (p * t).exp() - y, vector(-2), ftol=1e-3)
    assert fit.cost <= 1.001 * 16.435


def test_nor_does_the_slight_gain_of_a_probe_at_a_saddle():
    y = 0.3 * T + 0.1 * np.random.default_rng(8).normal(size=40)
    misfit = misfit_of(lambda _, t, a, b: a * a * t + b, T, y)
    fit = torchqn.least_squares(misfit, vector(0, 0), tolerance_relative=1e-2)
    assert fit.cost <= 1.1 * least_cost(T, y, 1)


# No success without proof.


@pytest.mark.slow
def test_a_quartic_whose_directions_fade_into_rounding_is_no_success():
    x, y = parabola_over(1e5, 0.1, 11)
    fit = torchqn.least_squares(misfit_of(polynomial, x, y, F32), torch.zeros(5), max_iter=60)
    assert not fit.success or fit.cost < 1.1 * least_cost(x, y, 4)


def test_a_fit_comes_to_an_end_if_its_examinations_neither_gain_nor_decide(monkeypatch):
    judgements = iter(range(100))  # the fit raises if they run out

    def undecided(_evaluator, point, *_):
        next(judgements)
        return point, False, RUNNING

    monkeypatch.setattr(levenberg_marquardt, "judge_stall", undecided)
    fit = torchqn.least_squares(lambda p: [p[0] - 1, p[0] + 1], vector(3, 0))
    assert fit.status is Status.SEARCH_FAILED


@pytest.mark.parametrize(("share", "is_stationary"), [(1e-5, True), (0.1, False)])
def test_noise_that_hides_a_large_share_of_the_cost_proves_nothing(share, is_stationary):
    precision = Precision(cost=1.0, residual_count=10, rounding=0.2, noise=0.4, eps=1e-7)
    plan = StepPlan(None, precision, np.float64(share), 0.0, np.True_)
    point = FitPoint(np.ones(1), None, np.float64(1))
    assert plan.is_stationary(point, gain=10.0) == is_stationary


@pytest.mark.parametrize(
    ("accuracy", "gap", "has_full_rank"),
    [(1e-16, 1e-9, True), (1e-8, 1e-9, False), (0, 1e-14, False)],
)
def test_a_jacobian_has_full_rank_only_above_its_error_and_that_of_its_factor(
    accuracy, gap, has_full_rank, monkeypatch
):
    methods = []
    monkeypatch.setattr(
        FitMethod, "iterate", lambda self, _: methods.append(self) or Progress(True)
    )
    torchqn.least_squares(lambda p: [p[0] + p[1] - 1, gap * p[1] - 1], vector(0, 0), max_iter=1)
    (method,) = methods
    point = method.at._replace(accuracy=np.float64(accuracy))
    plan = plan_step(method.evaluator, point, np.ones(2), np.float64(0), None)
    assert plan.is_gauss_newton == has_full_rank


def test_residuals_whose_squares_underflow_are_no_exact_fit():
    with pytest.raises(ValueError, match="not finite"):
        torchqn.least_squares(lambda p: 1e-170 * (p - 1), vector(5))


def test_a_jacobian_whose_square_overflows_brings_no_endless_run_and_no_nan():
    calls = iter(range(3000))  # the fit raises if they run out

    def misfit(p):
        next(calls)
        assert p.isfinite().all()
        return [1e160 * p[0] - 1, p[1] - 2]

    assert torchqn.least_squares(misfit, vector(0, 0)).x.isfinite().all()


@pytest.mark.slow
def test_a_step_that_products_leave_unsolved_proves_nothing(monkeypatch):
    monkeypatch.setattr(large, "most_products", lambda _: 4)
    left, right = (torch.linalg.qr(torch.randn(size, 20, dtype=F64))[0] for size in (200, 20))
    matrix = left * vector(*[1] * 19, 1e-8) @ right
    y = 1e-2 * torch.randn(200, dtype=F64) + matrix.sum(dim=1) + 3e-2 * left[:, -1]
    least = (y - left @ (y @ left)).square().sum() / 2
    fit = torchqn.least_squares(
        lambda p: matrix @ p - y, y.new_zeros(20), max_memory=10**5, max_iter=12
    )
    assert not fit.success or fit.cost < 1.001 * least


# The check of the Jacobian, and differences.


def test_a_hidden_slope_that_has_no_effect_at_the_start_is_found():
    def partly_hidden(lib, t, a, k, b):
        return a * lib.exp(-(0.9 * k + 0.1 * k.detach()) * t) + b

    model, x, y, _ = curve("decay")
    hidden, seen = (
        torchqn.least_squares(misfit_of(f, x, y), vector(0, 1.3, 0)) for f in (partly_hidden, model)
    )
    assert_near(hidden.std_errors / seen.std_errors, 1, 1e-3)


def test_so_is_one_that_appears_on_the_way_and_stalls_the_fit():
    fit = torchqn.least_squares(lambda p: [p - 4, 3 * (p.detach() - 2).clamp(min=0)], vector(0))
    assert fit.success
    assert_near(fit.x, 2.2, 1e-7)


def test_a_hidden_slope_is_found_before_the_first_step():
    fit = torchqn.least_squares(lambda p: p + 2 * p.detach() - 3, vector(0), max_iter=2)
    assert_near(fit.x, 1, 1e-6)


@pytest.mark.parametrize(("family", "seed", "calls"), [("ringdown", 1, 15), ("step", 0, 13)])
def test_a_right_jacobian_in_float32_is_not_checked_by_differences(family, seed, calls):
    guess = shapes.draw(family, seed)
    assert_solved(*guess, F32, calls)


def test_nor_is_it_where_the_residuals_are_mostly_rounding():
    family = FAMILIES["ringing"]
    y = family.model(np, family.x, *family.truth)
    y += 1e-6 * np.random.default_rng(56).normal(size=len(y))
    misfit = misfit_of(family.model, family.x, y, F32)
    fit = torchqn.least_squares(misfit, vector(*family.truth, dtype=F32))
    assert_near(fit.x, family.truth, 1e-4)
    assert fit.n_eval <= 30


def test_differences_are_one_sided_but_for_the_last():
    model, x, y, _ = curve("peak")
    fit = torchqn.least_squares(
        lambda p: model(np, x, *np.asarray(p)) - y, np.array([1, 1, 2.0, 0])
    )
    exact = torch.autograd.functional.jacobian(misfit_of(model, x, y), fit.x)
    assert_near(fit.jac, exact, 4e-8)
    assert fit.n_eval <= 80


# Batches.


def fit_rows(name, y, starts, dtype=F64, **options):
    """Return the fits, and the number of rows in each call of the function."""
    family, sizes = FAMILIES[name], []
    x = torch.tensor(family.x).to(dtype)

    def misfit(p, y):
        sizes.append(len(p))
        return family.model(torch, x, *p.T[:, :, None]) - y

    y, starts = (torch.tensor(np.array(values)).to(dtype) for values in (y, starts))
    return torchqn.least_squares_batch(misfit, starts, batch_args=y, **options), sizes


def test_a_large_batch_checks_j_on_a_sample_of_its_rows():
    fits, sizes = fit_rows("line", FAMILIES["line"].data(0, (1000,)), np.ones((1000, 2)))
    assert fits.success.all()
    assert min(sizes[:2]) < 100


def count_calls(monkeypatch, owner, name):
    """Return a list that gets an entry for each call of this function."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or function(*a, **k))
    return calls


def test_a_batch_with_a_redundant_parameter_succeeds_with_one_check_of_j(monkeypatch):
    def model(t, first, second, rate, floor):
        return first * second * (-rate * t).exp() + floor

    checks = count_calls(monkeypatch, stalls, "_autograd_misses_slope")
    fits = torchqn.curve_fit_batch(model, T, FAMILIES["decay"].data(0, (20,)), [1, 1, 1, 1])
    assert fits.success.all()
    assert len(checks) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The standard errors")
def test_a_batch_waits_for_slow_rows_whose_data_determine_them():
    y = FAMILIES["decay"].data(0, (20,))
    fits, _ = fit_rows("decay", y, [(2, 1, 0)] * 20, loss="huber", f_scale=1e-3)
    assert fits.success.sum() >= 19


@pytest.mark.slow
def test_rows_of_noise_are_judged_together_and_given_up_soon(monkeypatch):
    judgements = count_calls(monkeypatch, levenberg_marquardt, "judge_stall")
    noise = 0.04 * np.random.default_rng(0).normal(size=(20, len(T)))
    fits, _ = fit_rows("decay", noise, [(2, 1, 0)] * 20, max_iter=60)
    assert (fits.cost <= torch.tensor(noise.var(axis=1) * len(T) / 2)).all()
    assert fits.n_iter.sum() <= 500
    assert len(judgements) <= 5


def test_a_batch_waits_for_a_row_in_a_long_valley():
    def valley(p):
        return torch.stack([1e3 * (p[:, 1] - p[:, 0].sin()), p[:, 0] - 3000], dim=1)

    fits = torchqn.least_squares_batch(valley, vector(0, 0)[None], max_iter=40)
    assert fits.status[0] is not Status.SEARCH_FAILED


@pytest.mark.parametrize(
    ("row", "start"), [(118, (1.4, 0.53, 0.48, 0.52)), (10, (1.5, 0.62, 0.47, 0.53))]
)
def test_a_batch_waits_for_a_noisy_row_that_still_gains(row, start):
    model, x, y, _ = curve("step", row)
    y = y + 1.5 * np.random.default_rng(0).normal(size=(row + 1, len(x)))[row]
    fits, _ = fit_rows("step", [y], [start])
    assert fits.success.all()
    assert_near(fits.cost / by_scipy(model, x, y, fits.x[0].tolist()).cost, 1, 1e-6)


def test_a_batch_waits_for_a_row_that_has_much_to_gain():
    model, x, y, truth = curve("peak", 92)
    fits, _ = fit_rows("peak", [y], [(0.017, 0.99, 0.46, 45)])
    assert fits.success.all()
    assert_near(fits.cost / by_scipy(model, x, y, truth).cost, 1, 1e-6)


# Networks.


def train(seed, max_iter, width=14):
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    ).double()
    x = torch.linspace(-1, 1, 60, dtype=F64)[:, None]
    return torchqn.LevenbergMarquardt(model.parameters()).solve(
        lambda: torchqn.per_sample(model, lambda net, x: net(x) - (6 * x).sin(), x), max_iter
    )


def test_a_network_is_fitted_closely_in_few_calls():
    """It needs one scale for all weights, corrected steps, and a damping that falls slowly."""
    results = [train(seed, 15) for seed in range(3)]
    assert np.mean([math.log10(result.fun) for result in results]) < -3.7
    assert sum(result.n_eval for result in results) <= 200


@pytest.mark.slow
def test_a_network_drops_its_damping_at_a_stall():
    matrix = torch.randn(300, 210, dtype=F64) * torch.logspace(0, -7, 210, dtype=F64)
    y = torch.randn(300, dtype=F64)
    weights = torch.zeros(210, dtype=F64, requires_grad=True)
    result = torchqn.LevenbergMarquardt([weights]).solve(lambda: matrix @ weights - y)
    basis = torch.linalg.qr(matrix).Q
    assert result.success
    assert_near(2 * result.fun / (y - basis @ (y @ basis)).square().sum(), 1, 1e-9)
    assert result.n_eval <= 100


@pytest.mark.slow
def test_a_network_whose_jacobian_overflows_comes_to_an_end():
    weights = torch.zeros(210, dtype=F64, requires_grad=True)
    calls = iter(range(3000))  # the fit raises if they run out
    optimizer = torchqn.LevenbergMarquardt([weights])
    optimizer.solve(lambda: 1e160 * weights[:3] - 1 + 0 * next(calls), 5)
    assert weights.isfinite().all()


def test_a_network_takes_no_jacobian_after_its_last_iteration(monkeypatch):
    jacobians = count_calls(monkeypatch, Evaluator, "linearise")
    assert train(0, 2).n_iter == len(jacobians) == 2


@pytest.mark.parametrize("bend", [0.9, 0.99])
def test_the_bend_of_large_residuals_is_not_taken_for_rounding(bend):
    """The least cost is 1, at zero, where Gauss-Newton steps crawl."""
    fit = torchqn.least_squares(lambda p: [p + 1, bend * p**2 + p - 1], vector(1.0))
    assert fit.success
    assert fit.cost - 1 < 1e-12
