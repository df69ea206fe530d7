"""Problems that each need one rule of the test of a minimum, and get a wrong end without it."""

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy, softshrink

import torchqn
from benchmarks.problems import fits
from tests.helpers import SOLVERS, assert_near, closure_of, spd

alone = pytest.mark.parametrize("solve", [SOLVERS["LBFGS"], SOLVERS["BFGS"]], ids=["LBFGS", "BFGS"])


@alone
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dimension", [1, 5, 8])
def test_two_means_that_start_alike_are_parted(solve, dtype, dimension):
    clusters = (torch.randn(2, 20, dimension) + torch.tensor([-3, 3])[:, None, None]).to(dtype)

    def mixture(means):
        squares = (clusters.view(40, 1, -1) - means.view(2, -1)).square().sum(dim=2)
        return -(-squares / 2).logsumexp(dim=1).mean()

    x, status = solve(mixture, torch.zeros(2 * dimension, dtype=dtype))
    assert status.success
    assert_near(x.view(2, -1).sort(dim=0).values, clusters.mean(dim=1), 0.05)


@pytest.mark.slow
def test_a_saddle_is_left_though_its_dip_is_too_shallow_for_the_loss_to_show():
    clusters = torch.randn(64, 2, 20, 8) + torch.tensor([-3, 3])[:, None, None]

    def mixture(means, points):
        squares = (points[:, :, None] - means.view(-1, 1, 2, 8)).square().sum(dim=3)
        return -(-squares / 2).logsumexp(dim=2).mean(dim=1)

    result = torchqn.minimize_batch(mixture, torch.zeros(64, 16), batch_args=clusters.flatten(1, 2))
    assert result.success.all()
    errors = result.x.view(64, 2, 8).sort(dim=1).values - clusters.mean(dim=2)
    # In about one row of a hundred, the rounding of the gradient hides the curvature as well.
    assert (errors.abs().amax(dim=(1, 2)) > 0.05).sum() <= 3


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "start"), [(2, 0.0), (17, 1.0)])
@alone
def test_a_direction_that_float64_loses_is_not_taken_for_redundant(solve, seed, start):
    torch.manual_seed(seed)
    t = (1e6 + torch.linspace(-10, 10, 31)).double()
    u = (t - 1e6) / 6
    y = 10 * start + torch.vander(u, 4) @ torch.randn(4).double() + torch.randn(31) / 10
    least = np.polyfit(u, y, 3, full=True)[1][0]

    def loss(p):
        return (torch.vander(t, 4) @ p - y).square().sum()

    x, status = solve(loss, t.new_full((4,), start), max_iter=400)
    assert not status.success or loss(x) < 1.01 * least


@alone
@pytest.mark.parametrize("seed", range(3))
def test_a_start_at_the_end_of_a_noisy_fit_succeeds_at_once(solve, seed):
    torch.manual_seed(seed)
    features = torch.randn(30, 5)
    y = features @ (1000 * torch.randn(5)) + torch.randn(30)
    best = torch.linalg.lstsq(features.double(), y.double()[:, None]).solution[:, 0]
    calls = []
    x, status = solve(lambda w: calls.append(w) or (features @ w - y).square().mean(), best.float())
    assert status.success
    assert len(calls) < 60
    assert_near(x, best, 1e-2)


@alone
def test_a_constant_that_hides_the_whole_gain_leaves_the_gradient_to_judge(solve):
    features, y = torch.randn(20, 3) + 5, torch.randn(20)
    x, status = solve(lambda w: (features @ w - y).square().mean() + 1e10, torch.zeros(3))
    assert status.success
    assert_near(x, features.double().pinverse() @ y.double(), 1e-4)


def test_a_very_bad_start_does_not_make_a_loss_count_as_zero():
    fit = fits.draw(fits.RAW, "heteroscedastic", seed=987)
    x, status = SOLVERS["BFGS"](fit.loss, fit.x0.float())
    assert not status.success or fit.is_solved(x)


@alone
@pytest.mark.parametrize(
    ("dtype", "size"), [(torch.float32, 1e8), (torch.float32, 1e9), (torch.float64, 1e15)], ids=str
)
def test_a_likelihood_that_has_fallen_by_many_decades_is_not_zero(solve, dtype, size):
    samples = torch.linspace(size, 2 * size, 100, dtype=dtype)

    def likelihood(p):
        return -torch.distributions.Normal(p[0], p[1].exp()).log_prob(samples).sum()

    x, status = solve(likelihood, torch.zeros(2, dtype=dtype))
    assert status.success
    assert_near(x[0] / samples.mean(), 1, 1e-3)
    assert_near(x[1], samples.std(correction=0).log(), 1e-3)


@alone
def test_shares_over_ten_decades_are_probed_clear_of_their_rounding(solve):
    torch.manual_seed(1)
    shares = 10 ** (-10 * torch.rand(6))
    shares[0] = 1

    def divergence(x):
        return (x * ((x / shares).log() - 1)).sum()

    x, status = solve(divergence, torch.full((6,), 0.5))
    assert status.success
    assert_near(x, shares, 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_kink_at_a_loss_of_zero_is_proven_up_to_the_rounding_of_x(seed):
    torch.manual_seed(seed)
    matrix, minimum = spd(3, seed, 5), torch.randn(3).double()
    x, status = SOLVERS["BFGS"](lambda x: (matrix @ (x - minimum)).abs().max(), 0 * minimum)
    assert status.success
    assert_near(x, minimum, 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_smooth_variables_beside_kinked_ones_do_not_spoil_the_proof(seed):
    torch.manual_seed(seed)
    b = torch.tensor([0.2, 2]) * (1 + torch.rand(2))
    x, status = SOLVERS["BFGS"](lambda x: ((x - b).square() + x.abs()).sum(), torch.ones(2))
    assert status.success
    assert_near(x, softshrink(b, 0.5), 1e-3)


def test_separable_classes_far_from_the_origin_end_at_their_first_drift():
    calls = 0
    for seed in range(4):
        torch.manual_seed(seed)
        inputs = torch.randn(30, 4) + 3
        labels = (inputs.sum(dim=1) > 12).long()
        model = torch.nn.Linear(4, 2)
        closure = closure_of(lambda m, x, y: cross_entropy(m(x), y), model, inputs, labels)
        result = torchqn.LBFGS(model.parameters()).solve(closure)
        assert result.success
        assert result.fun < torch.finfo(torch.float32).eps
        calls += result.n_eval
    assert calls < 300


@pytest.mark.slow
def test_quadratics_at_the_limit_of_float32_succeed_only_if_they_are_close():
    torch.manual_seed(2)
    origins = 10 ** (1.5 + 2 * torch.rand(250, 1))
    t = origins + torch.linspace(-10, 10, 31)
    powers = torch.arange(3)
    signal = (((t - origins) / 6)[..., None] ** powers * torch.randn(250, 1, 3)).sum(dim=2)
    noise = torch.randn(250, 31) * 10 ** (-1.5 * torch.rand(250, 1))
    matrices, y = t[..., None] ** powers, 10 ** (2 * torch.rand(250, 1)) + signal + noise

    def squares(x, matrices, y):
        return ((matrices * x[:, None]).sum(dim=2) - y).square().sum(dim=1)

    result = torchqn.minimize_batch(squares, torch.zeros(250, 3), batch_args=(matrices, y))
    matrices, y = matrices.double(), y.double()
    basis = torch.linalg.qr(matrices).Q
    least = squares((y[:, None] @ basis)[:, 0], basis, y)
    excess = squares(result.x.double(), matrices, y) / least - 1
    assert excess[result.success].max() < 0.005
    assert result.success[excess < 0.001].float().mean() > 0.85
