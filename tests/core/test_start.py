import pytest
import torch

import torchqn
from benchmarks.problems import learning
from tests.helpers import assert_near, closure_of, iterates, optimizers, parameter, spd, vector
from torchqn.core.ranks import Ranks
from torchqn.core.start import choose_start, is_badly_scaled
from torchqn.core.vectors import Point, Space
from torchqn.curvature import SCALE_WARM_UP_PAIRS


@optimizers("BFGS", "SR1", "SR1-trust", "LBFGS")
@pytest.mark.parametrize("h0", [0.01, vector(0.01, 0.02, 0.005), spd(3) / 5000])
def test_an_explicit_h0_makes_the_first_step(make, h0):
    matrix = torch.eye(3).double() * h0 if getattr(h0, "ndim", 0) < 2 else h0
    x0 = vector(1, 2, 3)
    assert_near(make([x0.clone().requires_grad_()], h0=h0).inverse_hessian(), matrix, 1e-15)
    (x,) = iterates(make, lambda x: 15 * x @ x, x0, 1, h0=h0, c2=0.999)
    assert_near(x, x0 - 30 * matrix @ x0, 1e-6)


@optimizers("BFGS", "DFP", "SR1", "SSBroyden")
def test_starting_from_the_hessian_solves_a_quadratic_at_once(make):
    matrix = spd(5, condition=1e4)
    (x,) = iterates(make, lambda x: x @ matrix @ x, vector(1, 2, 3, 4, 5), 1, h0="hessian")
    assert_near(x, 0, 1e-6)


def test_scaled_start_is_shanno_and_phua_s():
    x, weights = vector(1, 1, 0).requires_grad_(), vector(2, 10, 7)
    optimizer = torchqn.BFGS([x], h0="scaled")
    optimizer.solve(closure_of(lambda: weights @ x**2 / 2), max_iter=1)
    s = x.detach() - vector(1, 1, 0)
    y = weights * s
    assert_near(optimizer.inverse_hessian()[2, 2], y @ s / (y @ y), 1e-14)


def test_units_are_told_from_random_weights():
    units = 10 ** torch.linspace(-5, 5, 8)
    assert is_badly_scaled(torch.randn(8) * units, torch.randn(8) / units)
    assert not is_badly_scaled(torch.randn(20, 500), torch.randn(20, 500)).any()
    assert not is_badly_scaled(torch.zeros(8), units)


@optimizers("BFGS", "LBFGS", "SR1", "SR1-trust", "Newton")
def test_variables_in_wildly_different_units(make):
    units, matrix = 10 ** torch.linspace(-9, 9, 6, dtype=torch.float64), spd(6)
    x = (3 * units).requires_grad_()
    result = make([x]).solve(closure_of(lambda: (x / units - 1) @ matrix @ (x / units - 1) + 1))
    assert result.success
    assert_near(x / units, 1, 1e-7)


@pytest.mark.parametrize("units", [1.0, 10 ** torch.linspace(-3, 3, 40, dtype=torch.float64)])
@pytest.mark.parametrize("condition", [50, 1e4])
def test_bfgs_is_the_textbook_update_of_the_h0_that_its_opening_sets(units, condition):
    matrix, x = spd(40, 0, condition), (3 * torch.ones(40).double() * units).requires_grad_()
    closure = closure_of(lambda: (x / units - 1) @ matrix @ (x / units - 1))
    closure()
    optimizer, points = torchqn.BFGS([x]), [torch.stack([x.detach(), x.grad])]
    optimizer.register_iteration_hook(lambda *_: points.append(torch.stack([x.detach(), x.grad])))
    optimizer.solve(closure, max_iter=SCALE_WARM_UP_PAIRS + 5)
    pairs = [(s / units, y * units) for s, y in torch.stack(points).diff(dim=0)]
    s, y = pairs[SCALE_WARM_UP_PAIRS - 1]
    stiffest = max(y @ y / (y @ s) for s, y in pairs[:SCALE_WARM_UP_PAIRS])
    softest = min(y @ s / (s @ s) for s, y in pairs[:SCALE_WARM_UP_PAIRS])
    boost = ((stiffest / softest).sqrt() / 2).clamp(1, 10)
    identity = torch.eye(40, dtype=torch.float64)
    h = boost * (y @ s) / (y @ y) * identity
    for s, y in pairs:
        keep = identity - torch.outer(s, y) / (y @ s)
        h = keep @ h @ keep.T + torch.outer(s, s) / (y @ s)
    assert_near((optimizer.inverse_hessian() / units).T / units, h, 1e-8 * h.abs().max())


@pytest.mark.parametrize("saved_at", [1, SCALE_WARM_UP_PAIRS - 1, SCALE_WARM_UP_PAIRS])
def test_a_checkpoint_in_the_opening_resumes_exactly(saved_at):
    matrix = spd(30, condition=1e4)
    x, twin = (torch.ones(30, dtype=torch.float64, requires_grad=True) for _ in "ab")
    first, second = torchqn.BFGS([x]), torchqn.BFGS([twin])
    first.solve(closure_of(lambda: x @ matrix @ x), max_iter=saved_at)
    second.load_state_dict(first.state_dict())
    twin.data.copy_(x)
    first.solve(closure_of(lambda: x @ matrix @ x), max_iter=25)
    second.solve(closure_of(lambda: twin @ matrix @ twin), max_iter=25)
    assert torch.equal(x, twin)


@pytest.mark.parametrize("scale", [2.0**-40, 1.0, 2.0**40])
def test_bfgs_keeps_up_with_a_curvature_that_fades_at_any_scale_of_the_loss(scale):
    model = learning.logistic(penalty=0.01)
    optimizer = torchqn.BFGS(model.parameters, max_eval=68)
    assert optimizer.solve(closure_of(lambda: scale * model.loss())).fun <= 19.221 * scale


def test_a_start_near_a_narrow_minimum_is_not_flung_onto_a_plateau():
    def loss(x):
        return (x.square() * (-((100 * x) ** 2)).exp()).sum()

    assert_near(torchqn.minimize(loss, vector(1e-3), "lbfgs").x, 0, 1e-9)


@optimizers("SR1-trust")
def test_a_loss_that_starts_near_zero_by_chance_gets_a_useful_first_step(make):
    x = parameter(1, 1)
    result = make([x]).solve(closure_of(lambda: (x - 3).square().sum() - 8 + 1e-15))
    assert_near(x, 3, 1e-9)
    assert result.n_eval <= 30


@optimizers("SR1-trust")
def test_a_start_too_large_to_feel_a_step_of_one(make):
    x = parameter(1e12, -1e11, dtype=torch.float32)
    assert make([x]).solve(closure_of(lambda: (1 + (x - 1) ** 2).sqrt().sum()), 150).success
    assert_near(x, 1, 1e-3)


NARROW = [0.5, 1, 2, 1.5]
WIDE = [1e-6, 1e-2, 1e2, 1e6]


@pytest.mark.parametrize(
    ("x", "g", "expected"),
    [
        pytest.param(NARROW, [2, 1, 0.5, 0.7], False, id="opposite sizes that hardly differ"),
        pytest.param(WIDE, NARROW, False, id="sizes that the gradient does not mirror"),
        pytest.param([*WIDE, 0, 1], [*WIDE[::-1], 1, 0], True, id="units beside zeros"),
    ],
)
def test_units_need_both_wide_sizes_and_a_gradient_that_mirrors_them(x, g, expected):
    assert is_badly_scaled(vector(*x), vector(*g)) == expected


def test_a_variable_whose_square_underflows_keeps_its_place_in_h0():
    units = vector(1, 1e-25, dtype=torch.float32)
    x = (3 * units).requires_grad_()
    optimizer = torchqn.BFGS([x], line_search_fn="backtracking")
    optimizer.solve(closure_of(lambda: (x / units - 1).square().sum()), max_iter=1)
    assert x[1] != 3 * units[1]


@pytest.mark.parametrize(("sizes", "has_units"), [(NARROW, False), (WIDE, True)])
@pytest.mark.parametrize("other", [False, True])
def test_a_restart_can_ask_for_the_scaling_that_was_not_chosen(sizes, has_units, other):
    x = vector(*sizes)
    point = Point(x, 1.0, 1 / x, 1 / x, 1 / min(sizes), max(sizes), True)
    space = Space(len(x), x.dtype, x.device, Ranks())
    start = choose_start("auto", point, space, has_search=True, other_scaling=other)
    assert (start.shape is not None) == (has_units != other)
