import math
import random
from functools import partial

import pytest
from scipy.optimize._linesearch import scalar_search_wolfe1

import torchqn
from tests.helpers import closure_of, parameter
from torchqn.core.search import (
    Chord,
    backtracking,
    end_curvature,
    fixed_step,
    make_trial,
    strong_wolfe,
)


class ScalarLine:
    def __init__(self, phi, noise=0.0):
        self.phi, self.noise, self.calls = phi, noise, 0
        self.value, self.slope = phi(0.0)

    def __call__(self, step):
        self.calls += 1
        value, slope = self.phi(step)
        return make_trial(step, value - self.value, slope, self.slope, self.noise)

    def can_try(self, width):
        return width > 1e-300


def rational(a):
    return -a / (a * a + 2), (a * a - 2) / (a * a + 2) ** 2


def quintic(a):
    a += 0.004
    return a**5 - 2 * a**4, 5 * a**4 - 8 * a**3


def wiggly(a, beta=0.01, waves=39 * math.pi / 2):
    rounded = (a - 1) ** 2 / (2 * beta) + beta / 2, (a - 1) / beta
    value, slope = rounded if abs(a - 1) < beta else (abs(a - 1), math.copysign(1, a - 1))
    return value + (1 - beta) / waves * math.sin(waves * a), slope + (1 - beta) * math.cos(
        waves * a
    )


def yanai(first, second):
    def phi(a):
        left, right = math.hypot(1, first) - first, math.hypot(1, second) - second
        p, q = math.hypot(1 - a, second), math.hypot(a, first)
        return left * p + right * q, left * (a - 1) / p + right * a / q

    return phi


# The six functions of Moré and Thuente's paper.
FUNCTIONS = [rational, quintic, wiggly, yanai(1e-3, 1e-3), yanai(1e-2, 1e-3), yanai(1e-3, 1e-2)]


def meets_wolfe(phi, step, c1, c2):
    (start, slope), (value, end_slope) = phi(0.0), phi(step)
    return value <= start + c1 * step * slope and abs(end_slope) <= -c2 * slope


@pytest.mark.parametrize("c2", [0.9, 0.1, 1e-3])
def test_as_frugal_as_scipy_on_more_and_thuente_s_functions(c2):
    ours = theirs = 0
    for phi in FUNCTIONS:
        for first in (1e-3, 1e-1, 1e1, 1e3):
            line = ScalarLine(phi)
            assert meets_wolfe(phi, strong_wolfe(line, first, c1=1e-4, c2=c2).step, 1e-4, c2)
            ours += line.calls

            peer = ScalarLine(phi)  # SciPy always starts at 1, so its variable is rescaled
            scalar_search_wolfe1(
                lambda t, peer=peer, first=first: peer(t * first).change,
                lambda t, phi=phi, first=first: phi(t * first)[1] * first,
                phi0=0.0,
                c2=c2,
                amax=1e9,
                amin=0,
            )
            theirs += peer.calls
    assert ours <= 1.1 * theirs


@pytest.mark.parametrize("phi", FUNCTIONS)
@pytest.mark.parametrize("seed", range(10))
def test_conditions_hold_from_any_first_step_and_scale(phi, seed, request):
    if (phi, seed) == (wiggly, 5):
        reason = "from far away the waves pass for a kink, and the step beyond it is not level"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    draw = random.Random(seed)
    log_first, log_scale, c2 = (
        draw.uniform(-12, 12),
        draw.randint(-100, 100),
        draw.uniform(0.01, 0.99),
    )

    def scaled(a):
        return [value * 10.0**log_scale for value in phi(a)]

    trial = strong_wolfe(ScalarLine(scaled), 10**log_first, c1=1e-4, c2=c2)
    assert meets_wolfe(phi, trial.step, 1e-4, c2)
    trial = backtracking(ScalarLine(scaled), 10 ** max(log_first, -2), c1=1e-4)
    assert meets_wolfe(phi, trial.step, 1e-4, math.inf)


@pytest.mark.parametrize("bad", [(math.nan, 1.0), (-math.inf, -1.0), (-9.0, math.inf)])
def test_a_non_finite_trial_shortens_the_step(bad):
    def phi(a):
        return rational(a) if a < 3 else bad

    assert meets_wolfe(phi, strong_wolfe(ScalarLine(phi), 1e6, c1=1e-4, c2=0.1).step, 1e-4, 0.1)
    assert 0 < backtracking(ScalarLine(phi), 1e6, c1=1e-4).step < 3
    assert 0 < fixed_step(ScalarLine(phi), 1e6).step < 3


def test_slopes_lead_on_where_the_loss_is_rounding_noise():
    line = ScalarLine(lambda a: (1 + 2e-16 * (a > 0), 1e-20 * (a - 3)), noise=1e-12)
    assert strong_wolfe(line, 1.0, c1=1e-4, c2=0.01).step == pytest.approx(3, rel=0.01)


def test_a_slope_of_the_wrong_sign_is_never_accepted():
    line = ScalarLine(lambda a: (1 + a, -1.0), noise=1e-12)
    assert strong_wolfe(line, 1.0, c1=1e-4, c2=0.9) is None
    assert backtracking(line, 1.0, c1=1e-4) is None


class CorneredLine(ScalarLine):
    """Falls steadily up to a corner, and climbs a wall beyond it."""

    corner = first_corner = 0.0184

    def __init__(self):
        super().__init__(self._phi)

    def _phi(self, step):
        past = max(step - self.corner, 0.0)
        return -step + 20 * past + 100 * past**2, -1 + (step >= self.corner) * (20 + 200 * past)

    def __call__(self, step):
        return super().__call__(step)._replace(bent=step >= self.corner)


def test_a_minimum_at_a_corner_is_tried_and_not_crept_up_on():
    line = CorneredLine()
    assert strong_wolfe(line, 1.0, c1=1e-4, c2=0.9).step == pytest.approx(line.corner, rel=0.06)
    assert line.calls <= 5


def test_end_curvature_is_exact_for_a_cubic_and_ignores_noise():
    chord, change = Chord(slope=-5.0, rise=5.0), -3.0  # t³ + t² − 5t, from 0 to 1
    assert end_curvature(chord, change, noise=0.0) == pytest.approx(8 / 5)
    assert end_curvature(chord, change, noise=1.0) == 1
    assert end_curvature(chord, -2.5, noise=0.0) == 1


def test_a_trial_that_cannot_be_repeated_is_not_reported_as_a_step():
    """The search goes back to a trial beyond the kink, where the loss is by then undefined."""
    repeats = 0
    for start in (0.3, 0.7, 1.3, 2.9, 7.1):
        x, visited, path = parameter(start), [], [start]

        def loss(x=x, visited=visited):
            visited.append(x.item())
            is_repeat = visited.count(visited[-1]) > 1 and x.item() != start  # noqa: B023
            return x.maximum(-30 * x).sum() + (math.nan if is_repeat else 0)

        optimizer = torchqn.LBFGS([x])
        optimizer.register_iteration_hook(lambda *_, x=x, path=path: path.append(x.item()))
        optimizer.solve(closure_of(loss), max_iter=1)
        repeats += len(visited) - len(set(visited))
        assert len(set(path)) == len(path)
    assert repeats > 0


def parabola(a):
    return (a - 1) ** 2, 2 * (a - 1)


def steep_wall(a):
    return a**8 / 8 - a, a**7 - 1


def barrier(a):
    return (-3 * a - math.log(1 - a), 1 / (1 - a) - 3) if a < 1 else (math.nan, math.nan)


@pytest.mark.parametrize(
    ("phi", "first", "most_calls"),
    [
        pytest.param(parabola, 1e-12, 8, id="far too short"),
        pytest.param(steep_wall, 3e6, 3, id="far up a wall"),
        pytest.param(barrier, 1e12, 12, id="far outside the domain"),
        pytest.param(rational, 1e12, 14, id="far out on a plateau"),
    ],
)
def test_a_first_step_that_is_wrong_by_many_orders_costs_few_trials(phi, first, most_calls):
    line = ScalarLine(phi)
    trial = strong_wolfe(line, first, c1=1e-4, c2=0.1)
    assert meets_wolfe(phi, trial.step, 1e-4, 0.1)
    assert line.calls <= most_calls


@pytest.mark.parametrize("search", [partial(backtracking, c1=1e-4), fixed_step])
def test_the_simpler_searches_come_back_from_far_outside_the_domain(search):
    line = ScalarLine(barrier)
    assert 0 < search(line, 1e12).step < 1
    assert line.calls <= 10


def test_an_endless_slope_is_not_followed_out_of_range():
    line = ScalarLine(lambda a: (-a, -1.0))
    assert 1e6 < strong_wolfe(line, 1.0, c1=1e-4, c2=0.9).step < 1e30
    assert line.calls <= 10


def test_a_kink_is_passed_and_not_narrowed_down_to_the_last_digit():
    line = ScalarLine(lambda a: (abs(a - 1), math.copysign(1, a - 1)))
    assert 1 <= strong_wolfe(line, 340.0, c1=1e-4, c2=0.9).step < 2
    assert line.calls <= 8


def test_one_retreat_does_not_land_on_the_flat_top_of_a_hill():
    line = ScalarLine(quintic)
    assert meets_wolfe(quintic, strong_wolfe(line, 3.4e8, c1=1e-4, c2=0.9).step, 1e-4, 0.9)
    assert line.calls <= 12


def test_a_step_over_a_valley_that_ends_as_high_as_it_began_is_no_gain():
    line = ScalarLine(lambda a: (1e-14 * a - a * (1 - a) ** 2, (1 - a) * (3 * a - 1)), noise=1e-12)
    assert strong_wolfe(line, 1.0, c1=1e-4, c2=0.1).step == pytest.approx(1 / 3, rel=0.2)


def without_digits(a):
    """A loss that has been rounded to zero, and whose slopes show a minimum at 3."""
    return 0.0, 1e-20 * (a - 3)


def test_slopes_lead_on_where_the_loss_has_been_rounded_to_zero():
    trial = strong_wolfe(ScalarLine(without_digits), 1.0, c1=1e-4, c2=0.01)
    assert trial.step == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize(("first", "expected"), [(0.01, 0.01), (20.0, 3.0)])
def test_backtracking_trusts_the_slopes_at_its_first_step_or_where_they_level_off(first, expected):
    trial = backtracking(ScalarLine(without_digits), first, c1=1e-4)
    assert trial.step == pytest.approx(expected)


def test_a_jump_in_the_loss_is_not_passed_as_a_kink_is():
    line = ScalarLine(lambda a: (-a, -1.0) if a < 1 else (-0.1 * a, -0.1))
    assert strong_wolfe(line, 0.5, c1=1e-4, c2=0.9).change < -0.99


@pytest.mark.parametrize("change", [-6.0, -4.35, 0.0])
def test_end_curvature_stays_positive_and_near_the_mean_where_no_cubic_fits(change):
    assert 1 / 4 <= end_curvature(Chord(slope=-5.0, rise=1.0), change, noise=0.0) <= 4


def test_a_kink_near_the_short_end_of_a_wide_bracket_costs_few_trials():
    line = ScalarLine(lambda a: (-a, -1.0) if a < 1 else (30 * a - 31, 30.0))
    assert 1 <= strong_wolfe(line, 20.0, c1=1e-4, c2=0.9).step < 1.04
    assert line.calls <= 15


def test_a_power_law_does_not_lead_back_to_the_foot_of_a_barrier():
    line = ScalarLine(barrier)
    assert meets_wolfe(barrier, strong_wolfe(line, 1e30, c1=1e-4, c2=0.9).step, 1e-4, 0.9)
    assert line.calls <= 15


def test_a_corner_is_not_tried_while_every_trial_has_been_too_long():
    class LateCorner(ScalarLine):
        first_corner = 90.0

        def __call__(self, step):
            return super().__call__(step)._replace(bent=step >= self.first_corner)

    line = LateCorner(parabola)
    assert strong_wolfe(line, 100.0, c1=1e-4, c2=0.9).step == pytest.approx(1)
    assert line.calls == 2
