"""Single stalls, each at a point whose nature is known and that needs one rule to be judged."""

import math
from itertools import islice

import pytest
import torch
from torch.nn.functional import cross_entropy

import torchqn
from tests.helpers import assert_near, closure_of, spd, vector
from tests.optimality.stalls import Stall
from torchqn import Status
from torchqn.core.loop import Monitor
from torchqn.core.vectors import Points
from torchqn.optimality import ProbedLoss, Restart, try_other_scaling
from torchqn.optimality.neighbourhood import Neighbourhood
from torchqn.optimality.newton import ProbeScaling, equilibrate, first_steps
from torchqn.optimality.smooth import Noise


def neighbourhood(evaluate, x):
    problem = ProbedLoss(evaluate, torch.finfo(x.dtype).eps)
    return Neighbourhood(problem, Points(x, *evaluate(x, None)), Monitor.at(1.0, 1.0, 1.0))


# Losses that have all but vanished.


def test_zero_is_taken_where_the_loss_cannot_tell_it_from_the_point():
    stall = Stall(lambda x: (x.cosh() - 1).sum(dim=1), vector(1e-12, -3e-13), reach=2.0)
    assert not stall.x.any()


@pytest.mark.parametrize(
    ("minimum", "least", "drifts"),
    [
        pytest.param(2.1, 0.0, 0, id="no drift"),
        pytest.param(1.2, 0.0, 1, id="higher at 2x"),
        pytest.param(3.0, -3.5, 1, id="negative at 2x"),
    ],
)
def test_a_tiny_loss_with_a_finite_minimum_is_no_zero_at_infinity(minimum, least, drifts):
    def loss(x):
        return 1e-9 * ((x[:, 0] - minimum) ** 2 + least)

    stall = Stall(loss, torch.ones(1), drifts=drifts)
    assert_near(stall.x, minimum, 1e-2)


def test_a_cross_entropy_whose_gradient_has_lost_its_digits_ends_as_a_success():
    def loss(x):
        logits = torch.cat([x + 30, x], dim=1)
        return cross_entropy(logits, torch.tensor([0]), reduction="none")

    assert Stall(loss, torch.ones(1), failed=7).passes


@pytest.mark.parametrize("rest", [0.0, 1e-9], ids=["exact", "vanished"])
def test_a_loss_of_zero_needs_no_hessian(rest):
    stall = Stall(lambda x: (x - 1).square().sum(dim=1) + rest, torch.ones(30))
    assert stall.passes
    assert len(stall.probes) < 10


def test_a_zero_loss_that_ignores_the_scale_of_x_is_still_zero():
    directions = torch.nn.functional.normalize(torch.randn(16, 30), dim=1)

    def loss(x):
        return (x / x.norm(dim=1, keepdim=True) - directions).square().sum(dim=1)

    stall = Stall(loss, 3 * directions)
    assert stall.passes.all()
    assert len(stall.probes) < 15


# Saddles and valleys, at which the gradient alone would pass.


def saddle_at(centre, units=1.0):
    def loss(x):
        u = (x - centre) / units
        return 1 + u[:, 1:].square().sum(dim=1) + u[:, 0].cos()

    return loss


@pytest.mark.parametrize(
    ("x", "units"),
    [
        pytest.param([1, 2], [1, 1], id="few variables"),
        pytest.param([0, 1, 2, 3, 4], [1] * 5, id="a zero"),
        pytest.param([1, 2, 3, 4, 5], [1, 1, 1, 1, 1e3], id="unlike units"),
    ],
)
def test_a_saddle_is_left(x, units):
    loss = saddle_at(vector(*x), vector(*units))
    stall = Stall(loss, vector(*x))
    assert stall.goes_on
    assert loss(stall.x) < 2 - 1e-10


def test_a_lower_probe_is_taken_though_the_newton_step_is_zero():
    stall = Stall(lambda x: 1 + (x[:, 0] - 1) ** 2 - 0.5 * (x[:, 0] > 1), vector(1))
    assert stall.goes_on
    assert stall.x > 1


def test_a_slope_is_no_minimum_where_every_probe_leaves_the_domain():
    assert not Stall(lambda x: torch.where(x == 1, x, math.nan)[:, 0], vector(1)).passes


def test_a_slope_is_no_minimum_where_no_probe_finds_a_curvature():
    assert not Stall(lambda x: 1e20 + x[:, 0], torch.ones(1)).passes


def test_a_wall_beyond_the_minimum_does_not_make_the_gradient_negligible():
    x = torch.linspace(0, 1, 120)

    def loss(points):
        u = points[:, 0] / 3e-7
        return (u.exp() - 2 * u) + (points - x)[:, 1:].square().sum(dim=1)

    assert not Stall(loss, x).passes


def test_an_unused_variable_adds_no_rounding_under_a_constant():
    assert not Stall(lambda x: 1e20 + (x[:, 0] - 5) ** 2, torch.tensor([1.0, 2.0])).passes


def test_a_constant_does_not_end_a_drift_early():
    def loss(x):
        return 1e7 + (x[:, 0] - 5) ** 4

    assert Stall(loss, torch.tensor([4.0]), gain=1e4, drifts=2, drifting=True).goes_on


def test_one_step_outwards_is_no_drift_to_infinity():
    def loss(x):
        return 1 + 1e-16 * (x[:, 0] - 5) ** 4

    assert Stall(loss, vector(4), drifts=1, drifting=True).goes_on


def test_a_negative_curvature_that_gains_nothing_is_put_down_to_noise():
    def loss(x):
        false_bend = (x[:, 0] - 1) ** 2
        return 1 + (x[:, 1] - 2) ** 2 - (false_bend - false_bend.detach())

    assert Stall(loss, vector(1, 2)).goes_on
    assert Stall(loss, vector(1, 2), failed=1).passes


def test_a_saddle_is_no_end_of_a_drift():
    assert Stall(saddle_at(vector(1, 2)), vector(1, 2), drifts=2).goes_on


def test_probes_are_not_as_short_as_the_steps_that_failed_to_leave_a_kink_at_zero():
    def loss(x):
        return 1 + 9 * x.diff().abs().sum(dim=1) + (x - 1).square().sum(dim=1)

    x = 1e-120 * torch.randn(8, 4, dtype=torch.float64)
    assert not Stall(loss, x, gain=0.0, failed=1).passes.any()


def test_a_saddle_at_a_kink_is_no_minimum():
    stall = Stall(lambda x: 1 + (x[:, 0] - 1).abs() - (x[:, 1] - 2).abs(), vector(1, 2), failed=1)
    assert not stall.passes


def test_a_path_that_has_gained_little_for_its_length_leads_to_the_whole_hessian():
    axes = torch.linalg.qr(torch.randn(40, 40, dtype=torch.float64)).Q
    x = 1 + torch.rand(40, dtype=torch.float64)

    def loss(points):
        u = (points - x) @ axes
        return 1e-3 - 1e-3 * u[:, 0] ** 4 + (u[:, 1] + 1e-14) ** 2 + u[:, 2:].square().sum(dim=1)

    assert not Stall(loss, x, gain=1e-3, first_size=0.0).passes


@pytest.mark.parametrize(("distance", "failed"), [(1e4, 0), (0.0, 1)], ids=["valley", "minimum"])
def test_directions_that_run_out_prove_a_minimum_only_after_a_restart(
    distance, failed, monkeypatch
):
    monkeypatch.setattr(Neighbourhood, "affordable_directions", lambda *_: 4)  # as for a huge n
    axes = torch.linalg.qr(torch.randn(30, 30, dtype=torch.float64)).Q
    roots = torch.logspace(-1, 0, 30, dtype=torch.float64)
    roots[0] = 1e-5
    x = 500 * (1 + torch.rand(30))
    offsets = 3e-5 * torch.randn(30, dtype=torch.float64)
    offsets[0] = distance

    def loss(points):
        return (1 + (((points - x).double() @ axes + offsets) * roots).square().sum(dim=1)).float()

    assert Stall(loss, x, failed=failed).passes == (distance == 0)


def test_a_noisy_gradient_does_not_excuse_a_gain_that_the_loss_could_show():
    local = neighbourhood(lambda x, _: (x.sum(dim=1), x), vector(1)[None])
    noise = Noise(local, ProbeScaling(vector(1e-10)[None], vector(1e-20), vector(1)))
    assert noise.explains(vector(1e-17), predicted_by_error=vector(1e-17))
    assert not noise.explains(vector(1e-6), predicted_by_error=vector(1e-6))


# Minima that are hard to probe.


def test_the_float64_nearest_to_a_minimum_passes_with_a_millionth_left_to_gain():
    assert Stall(lambda x: 1 + (x[:, 0] - 1e13 - 9e-4) ** 2, vector(1e13)).passes


def test_the_median_of_many_points_is_found_by_the_slopes():
    data = 3 * torch.randn(16, 10001)
    medians = data.median(dim=1, keepdim=True).values
    x = medians + 1e-3 * torch.randn(16, 1)
    stall = Stall(lambda x: (x - data).abs().mean(dim=1), x, gain=1e-4, failed=1)
    assert ((stall.x - medians).abs() < (x - medians).abs() / 10).float().mean() > 0.6


def test_variables_that_are_all_tiny_are_probed_at_their_own_size():
    x = 1e-12 * torch.randn(5)
    stall = Stall(lambda points: (1e12 * (points - x)).cosh().sum(dim=1), x)
    assert stall.passes
    assert len(stall.probes) == 3


def test_a_probe_far_up_a_wall_does_not_lengthen_the_others():
    units = 10 ** (-14 * torch.rand(128, 5))
    units[:, 0] = 1
    minima = units * torch.randn(128, 5)
    stall = Stall(lambda x: ((x - minima) / units).cosh().sum(dim=1), minima + units / 5)
    assert_near((stall.x - minima) / units, 0, 0.1)
    assert len(stall.probes) < 34


def bowl_and_its_gradient(x, _chosen):
    return 1 + (x - 1).square().sum(dim=1), 2 * (x - 1)


def test_units_are_found_though_the_first_probes_leave_the_domain():
    def evaluate(x, chosen):
        loss, gradient = bowl_and_its_gradient(x, chosen)
        return loss.where((x - 1).abs().amax(dim=1) < 1e-13, math.nan), gradient

    local = neighbourhood(evaluate, torch.ones(1, 5, dtype=torch.float64))
    rounds = islice(equilibrate(local, first_steps(local), torch.tensor([True])), 3)
    assert any(probe.valid for latest in rounds for probe in latest.probes)


def test_a_wall_on_one_side_of_each_variable_is_seen_in_one_round():
    def evaluate(x, chosen):
        return bowl_and_its_gradient(x.clamp(min=1), chosen)

    local = neighbourhood(evaluate, torch.ones(1, 100, dtype=torch.float64))
    probes = next(equilibrate(local, first_steps(local), torch.tensor([True]))).probes
    assert torch.stack([probe.y for probe in probes]).any(dim=0).all()


def test_a_minimum_on_the_edge_of_the_domain_is_probed_from_inside():
    sides = vector(1, -1)[:, None]

    def loss(x):
        return torch.where(sides * (x - 1) >= 0, 1 + (x - 1) ** 2, math.nan)[:, 0]

    assert Stall(loss, sides.abs()).passes.all()


# What an examination costs, and what it hands to the restart.


def test_a_minimum_in_three_variables_is_judged_by_one_probe_each():
    matrix = spd(3, condition=3)
    stall = Stall(lambda x: 1 + ((x - 1) @ matrix * (x - 1)).sum(dim=1), vector(1, 1, 1))
    assert stall.passes
    assert len(stall.probes) == 3


def test_a_huge_problem_keeps_few_directions():
    def evaluate(x, _chosen):
        return x.sum(dim=1), x

    local = neighbourhood(evaluate, torch.ones(1, 200_000))
    assert local.affordable_directions(3, 100) <= 20


def test_a_restart_gets_the_whole_hessian_though_a_few_directions_explain_the_gradient():
    hessian = spd(80, condition=2)
    x = 1 + torch.rand(80, dtype=torch.float64) / 1e3
    stall = Stall(lambda x: 1 + ((x - 1) @ hessian * (x - 1)).sum(dim=1) / 2, x)
    _, units, matrix = stall.verdict.restart
    assert_near(units.T * matrix[0] * units, hessian.inverse(), 1e-3)


def test_a_start_of_zero_with_a_loss_of_zero_still_gets_units():
    stall = Stall(lambda x: (x - 1).square().sum(dim=1) - 2, vector(0, 0), gain=0.0)
    assert stall.verdict.restart.is_known


def test_a_restart_can_move_along_a_direction_that_seemed_redundant():
    stall = Stall(lambda x: 1 + (x.sum(dim=1) - 1) ** 2, vector(1, 2))
    assert torch.linalg.eigvalsh(stall.verdict.restart.matrix).min() > 0.01


def test_a_restart_stays_definite_when_it_is_rounded_to_float32():
    matrix = vector(1, 1 - 1e-9, 1 - 1e-9, 1).view(1, 2, 2)
    restart = Restart(torch.tensor([True]), vector(1, 1e-30)[None], matrix)
    assert torch.linalg.eigvalsh(restart.definite_matrix(torch.float32).double()).min() > 0
    assert restart.relative_units(torch.float32).square().all()


@pytest.mark.parametrize(
    ("loss", "x", "low", "high"),
    [
        pytest.param(lambda x: (x - 5) ** 2 + 1e12, 1.0, 4.9, 5.1, id="by the slopes"),
        pytest.param(lambda x: x / 3 - x**0.9, 1.0, 15, 2e4, id="lengthened"),
        pytest.param(lambda x: (1 + (x - 5) ** 2).sqrt() + 2e8, 3.0, 4, 6, id="shortened"),
    ],
)
def test_a_newton_step_comes_closer_to_the_minimum(loss, x, low, high):
    assert low < Stall(lambda points: loss(points[:, 0]), torch.tensor([x])).x < high


def test_the_slopes_do_not_lead_onto_a_flat_penalty():
    def evaluate(x, _chosen):
        is_inside = x < 1
        return torch.where(is_inside, 2 - x, 2.1)[:, 0], -is_inside.to(x)

    local = neighbourhood(evaluate, vector(0)[None])
    point, _ = local.search(vector(2)[None], torch.tensor([True]), noise=vector(1))
    assert point.loss < 2


def test_a_start_near_zero_under_a_constant_is_probed_clear_of_the_rounding():
    def excess(x):
        return (x - 3).square().sum(dim=1)

    stall = Stall(lambda x: excess(x) + 1e9, 1e-6 * (1 + torch.rand(16, 3)), gain=0.0)
    assert excess(stall.x).max() < 0.01


def test_probes_do_not_run_away_along_a_loss_that_is_linear():
    units = 10 ** (6 * torch.rand(32, 5) - 3)

    def loss(x):
        return (1 + (x / units - 3000) ** 2).sqrt().sum(dim=1)

    stall = Stall(loss, units * (1 + torch.rand(32, 5)), gain=1e3)
    assert (torch.stack(stall.probes) / units).abs().max() < 1e8


# When a run may go on, although its last restarts have gained nothing.


def test_a_run_goes_on_while_a_constant_hides_what_is_predicted():
    stall = Stall(lambda x: (x - 5).square().sum(dim=1) + 1e12, torch.ones(1), failed=2)
    assert stall.goes_on


def test_a_falling_prediction_is_a_gain():
    def loss(x):
        return (x - 5).square().sum(dim=1) + 1e12

    assert Stall(loss, torch.ones(1), failed=7, stall_prediction=1e3).goes_on


def kinked_valley(x):
    """It falls gently to its least loss of 1, where all the variables are 3."""
    return 1 + 9 * x.diff().abs().sum(dim=1) + (x.mean(dim=1) - 3).abs() / 10


IN_THE_VALLEY = 1 + 1e-7 * torch.tensor([[0.0, 2, -1, 1], [3, 0, 2, -2], [0, 0, 2, 0]])


def test_a_kinked_valley_is_followed_and_that_is_a_gain():
    stall = Stall(kinked_valley, IN_THE_VALLEY, failed=7)
    assert stall.goes_on.all()
    assert not stall.monitor.failed_restarts.any()
    assert kinked_valley(stall.x).max() < 1.199


def test_a_slight_gain_at_a_kink_allows_more_restarts():
    assert Stall(kinked_valley, IN_THE_VALLEY, failed=2, stall_loss=1.0).goes_on.all()


def test_a_loss_that_has_plunged_until_rounding_stalls_it_is_unbounded():
    def loss(x):
        return 1e3 * (x[:, 0] - x[:, 1]).abs() - x[:, 0]

    x = torch.tensor([1e12, 1.0000001e12])
    stall = Stall(loss, x, failed=7, first_loss=0.0, stall_loss=-1e30)
    assert stall.verdict.code == Status.UNBOUNDED.value


def test_a_kink_at_a_start_of_zero_with_a_loss_of_zero_has_a_way_down():
    def loss(x):
        return 9 * x.diff().clamp(min=0).sum(dim=1) - 9 * x.diff().clamp(max=0).sum(dim=1) + x[:, 0]

    stall = Stall(lambda x: loss(x) + 5 * (x[:, 0] - x[:, 1]), torch.zeros(2), gain=0.0, failed=1)
    assert stall.verdict.point.loss < 0


# Losses with larger errors than their dtype explains.


def test_a_random_loss_is_no_minimum_though_its_gradient_vanishes():
    stall = Stall(lambda x: 1 + (x - 1).square().sum(dim=1) + 1e-5 * torch.rand(1), vector(1, 1))
    assert stall.verdict.code == Status.SEARCH_FAILED.value


def test_float32_data_beside_float64_variables_are_judged_as_float32():
    data = torch.linspace(0, 1, 150).view(50, 3)
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    closure = closure_of(lambda: (x.float() - data).cosh().mean().double())
    result = torchqn.LBFGS([x]).solve(closure)
    assert result.success
    assert result.n_eval < 130
    assert_near(x, data.mean(dim=0), 1e-5)


def test_terms_whose_last_digits_vary_are_no_fault_where_they_cancel():
    def loss(x):
        return (x * (1 + 1e-7 * torch.randn_like(x))).sum(dim=1) - 5

    assert Stall(loss, torch.ones(8, 5)).goes_on.all()


def test_the_rounding_of_a_gradient_does_not_cancel_between_two_probes():
    def evaluate(x, _chosen):
        return x.sum(dim=1), x + 1024 - 1024

    local = neighbourhood(evaluate, torch.ones(1, 50))
    step = torch.randint(1000, 9000, (1, 50)) * 2.0**-22
    _, _, error = local.probe_both_ways(step, torch.tensor([True]))
    assert error.abs().max() > 2.0**-16


# The review of a slow run.

DECADES = torch.logspace(-3, 3, 40, dtype=torch.float64)
EVEN = torch.linspace(1, 2, 40, dtype=torch.float64)


@pytest.mark.parametrize(
    ("x", "gradient", "iterations", "is_tried"),
    [
        pytest.param(DECADES, 1 / DECADES, 160, True, id="unlike units"),
        pytest.param(DECADES, EVEN, 160, False, id="an even gradient"),
        pytest.param(EVEN, DECADES, 160, False, id="a network"),
        pytest.param(EVEN * (EVEN > 1.5), DECADES, 160, False, id="a pruned network"),
        pytest.param(EVEN, DECADES, 2560, True, id="a long run"),
    ],
)
def test_a_review_spends_calls_only_where_other_units_may_help(x, gradient, iterations, is_tried):
    def loss(points):
        return (1 + gradient * (points - x)).square().sum(dim=1)

    stall = Stall(loss, x, test=try_other_scaling, iterations=iterations, late_loss=41.0)
    assert bool(stall.probes) == is_tried
    assert (loss(stall.x) < 1) == is_tried


def test_a_review_leaves_a_run_alone_that_gains_more_by_itself():
    def loss(x):
        return (x / DECADES).square().sum(dim=1)

    stall = Stall(loss, DECADES, test=try_other_scaling, late_loss=1000.0)
    assert not stall.verdict.moved
    assert not stall.verdict.restart.is_known
