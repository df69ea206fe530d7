"""Stalls of many random problems at once, for the rules that deal with the luck of rounding.

A family returns a loss, its minima in float64, and the gain of a run that has come there.
"""

import pytest
import torch

from tests.optimality.stalls import Stall
from torchqn import Status
from torchqn.core.bounds import Box

ROWS = 128
LAST_RESTART = 7  # so many have failed, that a row which gains nothing must end


def times(matrices, x):
    return (matrices.to(x) * x[:, None]).sum(dim=2)


def log_uniform(low, high, columns=1):
    return 10 ** (low + (high - low) * torch.rand(ROWS, columns))


def least_squares(matrices, y, constant=0.0, cutoff=1e-14):
    """Return the loss, and its minima along the singular values above the cutoff."""
    units = matrices.double().norm(dim=1)
    inverse = torch.linalg.pinv(matrices.double() / units[:, None], rtol=cutoff)
    minima = times(inverse, y.double()) / units
    return lambda x: (times(matrices, x) - y).square().sum(dim=1) + constant, minima


def normal_equations(low, high):
    """A sum of squares written as xᵀGx − 2cᵀx + k, whose terms cancel at a close fit."""
    features = torch.randn(ROWS, 30, 4).double()
    y = times(features, torch.randn(ROWS, 4).double())
    y = y + torch.randn(ROWS, 30) * log_uniform(low, high)
    gram = (features.mT @ features).float()
    c = times(features.mT, y).float()
    k = y.square().sum(dim=1).float()
    minima = torch.linalg.solve(gram.double(), c.double())
    return lambda x: (x * (times(gram, x) - 2 * c)).sum(dim=1) + k, minima, k


def traces():
    """The logarithms of four amounts in a mixture, of which three hardly affect the loss."""
    spectra = torch.rand(ROWS, 20, 4)
    amounts = log_uniform(-5, 0, 4)
    amounts[:, 0] = 1
    y = times(spectra, amounts) * (1 + 1e-6 * torch.randn(ROWS, 20))

    def loss(x):
        return (times(spectra, x.exp()) - y).square().sum(dim=1) + 1e-3

    return loss, amounts.double().log(), 1.0


def equal_columns():
    features = torch.randn(ROWS, 20, 2)[..., [0, 1, 0]]
    return *least_squares(features, torch.randn(ROWS, 20)), 3.0


def kinks_under_a_constant():
    matrices = torch.eye(3) + 0.3 * torch.randn(ROWS, 3, 3)
    minima = torch.randn(ROWS, 3) * log_uniform(-2, 1, 3)
    constants = log_uniform(-1, 4)[:, 0]

    def loss(x):
        return times(matrices, x - minima).abs().sum(dim=1) + constants

    return loss, minima + 1e-6 * torch.randn(ROWS, 3), 1.0


def polynomials(degree, low, high, constant=0.0, cutoff=1e-14):
    """Fits over 20 years, in a calendar that began between 10^low and 10^high years ago."""
    t = log_uniform(low, high) + torch.linspace(-10, 10, 31)
    y = torch.linspace(-2, 2, 31) ** degree + torch.randn(ROWS, 31) / 10
    matrices = t[..., None] ** torch.arange(degree + 1)
    return *least_squares(matrices, y, constant, cutoff), y.square().sum(dim=1)


@pytest.mark.parametrize(
    ("family", "failed", "share"),
    [
        pytest.param(lambda: normal_equations(-1, -0.3), 0, 0.84, id="terms cancel a little"),
        pytest.param(lambda: normal_equations(-3.2, -2.8), LAST_RESTART, 0.75, id="terms cancel"),
        pytest.param(lambda: normal_equations(-6, -5), 0, 0.75, id="terms cancel to zero"),
        pytest.param(lambda: normal_equations(-2.5, -1), 1, 0.75, id="the gradient's terms cancel"),
        pytest.param(traces, 1, 0.35, id="traces"),
        pytest.param(equal_columns, 0, 0.9, id="equal columns"),
        pytest.param(kinks_under_a_constant, 1, 0.92, id="kinks under a constant"),
    ],
)
def test_rounding_does_not_hide_a_minimum(family, failed, share):
    loss, minima, gain = family()
    assert Stall(loss, minima.float(), gain, failed).passes.float().mean() > share


@pytest.mark.parametrize(
    ("constant", "factor", "record", "most"),
    [
        pytest.param(0.0, 1, {"failed": LAST_RESTART}, 2, id="as a kink"),
        pytest.param(0.0, 1.03, {"drifts": 2}, 2, id="at the end of a drift"),
        # The constant hides how much matters, so some rows do pass.
        pytest.param(1e8, 1, {}, 19, id="under a constant"),
    ],
)
def test_a_fit_whose_gradient_is_mostly_rounding_does_not_pass(constant, factor, record, most):
    loss, minima, gain = polynomials(2, 2.8, 3.6, constant)
    stall = Stall(loss, (factor * minima).float(), gain, first_size=0.0, **record)
    excess = (loss(stall.x.double()) - loss(minima)) / (loss(minima) - constant)
    assert (stall.passes & (excess > 0.01)).sum() <= most


@pytest.mark.parametrize(
    ("cutoff", "first_size"),
    [pytest.param(1e-6, 1e9, id="direction"), pytest.param(1e-5, 0.0, id="path")],
)
def test_one_flat_direction_leads_to_those_that_rounding_hides(cutoff, first_size):
    t = torch.rand(ROWS, 40)
    y = (5 * t).sin() + torch.randn(ROWS, 40) / 10
    loss, short_of_minima = least_squares(t[..., None] ** torch.arange(12), y, cutoff=cutoff)
    assert Stall(loss, short_of_minima.float(), 20.0, first_size=first_size).passes.sum() <= 30


def test_a_fit_that_is_exact_needs_no_clear_rank():
    matrices = torch.rand(ROWS, 30, 1) ** torch.arange(12)
    y = times(matrices, torch.randn(ROWS, 12)) + 1e-4 * torch.randn(ROWS, 30)
    loss, minima = least_squares(matrices, y, cutoff=1e-5)
    assert Stall(loss, minima.float(), y.square().sum(dim=1), LAST_RESTART).passes.sum() > 15


@pytest.mark.parametrize("degree", [2, 3])
def test_the_rounding_of_a_fit_in_calendar_years_is_not_reported_as_a_kink(degree):
    loss, points, gain = polynomials(degree, 2.5, 3.5, cutoff=3e-7 if degree == 3 else 0)
    stall = Stall(loss, points.float(), gain, LAST_RESTART, first_size=0.0)
    assert (stall.verdict.code == Status.NON_SMOOTH.value).sum() <= 1


def test_a_wall_under_a_constant_is_no_minimum_at_a_kink():
    units = log_uniform(-7, 7, 2)
    minima = 3 * units * torch.randn(ROWS, 2)

    def loss(x):
        u = (x - minima) / units
        return (u.exp() - u).sum(dim=1) + 1e6

    stall = Stall(loss, minima + units * torch.tensor([0.3, -0.3]), failed=LAST_RESTART)
    assert stall.passes.sum() <= 2


def test_a_parabola_under_a_constant_is_neither_a_minimum_nor_a_kink():
    loss, minima, _ = polynomials(2, 2.5, 3.8, 1e8)
    stall = Stall(loss, 1.3 * minima.float(), 1.0, LAST_RESTART, first_size=0.0)
    assert (stall.passes | (stall.verdict.code == Status.NON_SMOOTH.value)).sum() <= 5


def test_probes_widen_until_they_span_the_steps_of_a_coarse_gradient():
    def loss(x):
        return 1 + (x + 300 - 301.5).square().sum(dim=1)

    stall = Stall(loss, 1 + torch.rand(ROWS, 2) / 10)
    assert (loss(stall.x) < 1.01).float().mean() > 0.8


def test_more_rounding_is_harmless_where_it_is_lost_in_the_gain():
    curvatures = torch.logspace(-2, 1, ROWS)
    x = torch.full((ROWS, 1), 2.0**20)  # the number nearest to the minimum

    def loss(x):
        return 1 + curvatures * (x[:, 0] - 2**20 - 0.01) ** 2

    assert Stall(loss, x, gain=1e5).passes.sum() > Stall(loss, x, gain=1.0).passes.sum()


def test_a_gradient_that_is_all_rounding_is_not_taken_for_a_jump():
    shares = log_uniform(-8, 0, 5)
    shares[:, 0] = 1
    stall = Stall(lambda x: (x * ((x / shares).log() - 1)).sum(dim=1), shares, 10.0, failed=1)
    assert stall.passes.all()
    assert len(stall.probes) < 35


def positive(n):
    return Box(*(torch.full((ROWS, n), limit) for limit in (0, torch.inf, 1e-37, 3e38)))


@pytest.mark.parametrize("n", [3, 6])
def test_a_newton_step_leaves_the_bounds(n):
    features = torch.randn(ROWS, 20, n) + 1
    loss, minima = least_squares(features, times(features, 1 + torch.rand(ROWS, n)), constant=1.0)
    x = minima.float()
    x[:, 1] = 0
    stall = Stall(loss, x, 100.0, box=positive(n))
    assert (loss(stall.x) - 1 < (loss(x) - 1) / 100).float().mean() > 0.9


def test_a_variable_that_has_crept_up_to_its_bound_counts_as_on_it():
    features = torch.randn(ROWS, 20, 3)
    y = features @ torch.tensor([1.0, 2, -1]) + torch.randn(ROWS, 20) / 5
    _, others = least_squares(features[..., :2], y)
    loss, _ = least_squares(features, y)
    x = torch.cat([others.float(), log_uniform(-14, -9)], dim=1)
    assert Stall(loss, x, 100.0, box=positive(3)).passes.all()
