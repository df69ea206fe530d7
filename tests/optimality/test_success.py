"""`success` means a minimum, whatever the dtype and the units."""

import math
import random
from functools import partial

import pytest
import torch
from torch.nn import functional

import torchqn
from benchmarks.problems import fits
from tests.helpers import (
    SOLVERS,
    assert_near,
    closure_of,
    every_kind,
    main_solvers,
    parameter,
    rosenbrock,
    spd,
)
from torchqn import Status

Y = torch.linspace(500, 1500, 101)
YEAR = torch.arange(1990.0, 2020)


def normal_misfit(p):
    return p[1] + ((Y - p[0]) / p[1].exp()).square().mean() / 2


@main_solvers
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "hidden-float32"])
def test_a_mean_in_units_of_its_own(solve, dtype):
    x, status = solve(normal_misfit, torch.zeros(2, dtype=dtype))
    assert status.success
    assert_near(x / torch.stack([Y.mean(), Y.std(correction=0).log()]), 1, 1e-5)


@main_solvers
def test_a_trend_over_calendar_years(solve):
    z = torch.randn(30)
    y = 0.2 * (YEAR - 1990) + 2 * z + 3
    x, status = solve(lambda w: (w[0] + w[1] * YEAR + w[2] * z - y).square().mean(), torch.zeros(3))
    assert status.success
    assert_near(x / torch.tensor([-395, 0.2, 2]), 1, 1e-4)


@main_solvers
def test_a_constant_that_takes_all_the_digits_of_the_loss(solve):
    x, status = solve(lambda x: rosenbrock(x) + 1e7, torch.tensor([-1.2, 1]))
    assert status.success
    assert_near(x, 1, 1e-3)


@main_solvers
@pytest.mark.parametrize("name", ["polynomial", "house_prices", "heteroscedastic", "linear 10"])
def test_raw_data_in_float32(solve, name):
    fit = fits.draw(fits.RAW, name, seed=7)
    x, status = solve(fit.loss, fit.x0.float())
    assert status.success
    assert fit.is_solved(x)


SHAPES = {  # each is least at zero, where it is zero
    "quartic": lambda u: u @ u + (u**4).sum(),
    "walls": lambda u: (u.cosh() - 1).sum(),
    "one wall": lambda u: (u.exp() - u - 1).sum(),
    "nearly linear": lambda u: ((1 + u * u).sqrt() - 1).sum(),
    "valley": lambda u: rosenbrock(torch.stack([u.sum(), u[0] - u.sum()]) + 1),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("trial", range(3))
def test_no_units_and_no_constant_hide_the_minimum(name, shape, trial):
    draw = random.Random(f"{name} {shape} {trial}")
    seed, n, decades = draw.randrange(1000), draw.randint(1, 5), draw.choice([0, 3, 6])
    factor, constant = draw.choice([1e-8, 1, 1e8]), draw.choice([0, 1, -1e3, 1e7])
    if shape == "valley":
        constant = min(constant, 1)  # a huge one hides its floor
    torch.manual_seed(seed)
    matrix, units = spd(n, seed, 30) / 30, 10 ** (decades * (2 * torch.rand(n) - 1))
    minimum = units * torch.randn(n) * (30 if seed % 2 else 2)
    x0 = minimum + 2 * units * torch.randn(n) if seed % 2 else torch.zeros(n)

    def excess(x):
        return SHAPES[shape](matrix.to(x) @ ((x - minimum) / units))

    x, status = SOLVERS[name](lambda x: factor * (excess(x) + constant), x0, max_iter=300)
    assert excess(x.double()) < 1e-3
    if shape != "valley":  # whose Hessian is singular, so that rounding may leave it unproven
        assert status.success


@main_solvers
def test_a_fit_beyond_the_digits_of_float32_says_so(solve):
    # The best line needs an intercept and a slope that cancel to one part in a million.
    t, noise = 1e6 + torch.arange(8.0), torch.randn(8) / 100
    y = (t - 1e6) * 0.37 + noise
    _, status = solve(lambda w: (w[0] + w[1] * t - y).square().mean(), torch.zeros(2))
    assert status is Status.SEARCH_FAILED
    assert "Rescale" in status.message
    assert "float64" in status.message


@main_solvers
def test_a_start_on_the_floor_of_a_valley_is_no_minimum(solve):
    share = torch.rand(100, dtype=torch.float64)
    seconds, y = 1.7e9 + 86400 * share, 2000 + 100 * share + 20 * torch.randn(100)
    fit = fits.Fit(lambda w, t, y: (w[0] + w[1] * t - y).square().mean(), (seconds, y), [0, 0])
    slope = 130 / 86400
    x, status = solve(fit.loss, torch.tensor([y.mean() - slope * seconds.mean(), slope]).float())
    assert status.success
    assert fit.is_solved(x)


@main_solvers
def test_a_start_at_an_exact_fit_is_a_minimum(solve):
    features, w = torch.randn(40, 3), torch.randn(3)
    y = (features.double() @ w.double()).float()
    x, status = solve(lambda x: (features @ x - y).square().sum(), w)
    assert status.success
    assert_near(x, w, 1e-6)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_a_flat_direction_beside_strongly_curved_ones(method):
    def misfit(w, t, y):
        w = w.unbind(-1) if w.ndim == 1 else w[..., None].unbind(-2)
        peak = w[0] * (-(((t - w[1]) / w[2]) ** 2) / 2).exp()
        return (peak + w[3] + w[4] * t - y).square().sum(dim=-1)

    t, truth = torch.linspace(6540, 6590, 80), [900, 6563, 3, -11080, 2]
    y = 900 * (-(((t - 6563) / 3) ** 2) / 2).exp() + 2 * t - 11080 + 15 * torch.randn(8, 80)
    x0 = torch.tensor([100.0, 6560, 5, 0, 0]).repeat(8, 1)
    result = torchqn.minimize_batch(misfit, x0, method, args=(t, y))
    solved = [
        fits.Fit(misfit, (t, row), truth).is_solved(x) for x, row in zip(result.x, y, strict=True)
    ]
    assert all(solved)


@main_solvers
def test_a_saddle_that_symmetry_leads_to_is_left(solve):
    data = torch.cat([torch.randn(50) - 5, torch.randn(50) + 5])

    def mixture(means):
        return -(-(data[:, None] - means).square() / 2).logsumexp(dim=1).mean()

    x, status = solve(mixture, torch.zeros(2))
    assert status.success
    assert_near(x.sort().values, data.view(2, 50).mean(dim=1), 1e-3)


@main_solvers
def test_directions_that_the_loss_does_not_depend_on(solve):
    a, y = torch.randn(2, 50)
    x, status = solve(lambda w: ((w[0] + w[1]) * a - y).square().mean(), torch.zeros(4))
    assert status.success
    assert_near(x[0] + x[1], a @ y / (a @ a), 1e-5)


@main_solvers
def test_a_group_without_events_has_its_minimum_at_infinity(solve):
    counts = torch.tensor([3.0, 0, 7, 2, 1])
    x, status = solve(lambda w: (w.exp() - counts * w).sum(), torch.zeros(5))
    assert status.success
    assert_near(x.exp(), counts, 1e-4)


@main_solvers
def test_the_edge_of_the_domain_is_no_minimum(solve):
    _, status = solve(lambda x: (x - 3).square().sum() + 0 * (1 - x).sqrt().sum(), torch.zeros(2))
    assert not status.success


@every_kind
def test_a_verdict_stands_at_the_cost_of_one_evaluation(make):
    for loss, success in ((normal_misfit, True), (lambda p: -(p - p.detach() * 2 + 1) @ p, False)):
        x = parameter(0.5, 0.5, dtype=torch.float32)
        optimizer, closure = make([x]), closure_of(loss, x)
        first = optimizer.solve(closure)
        again = optimizer.solve(closure)
        assert (first.success, again.status, again.n_eval) == (success, first.status, 1)


@pytest.mark.parametrize("name", ["linear 5", "logistic 10", "poisson 30"])
def test_a_well_scaled_minimum_takes_three_evaluations_to_judge(name):
    fit, calls = fits.draw(fits.WELL_SCALED, name, seed=0), []
    result = torchqn.minimize(
        lambda x: calls.append("loss") or fit.loss(x),
        fit.x0.float(),
        "lbfgs",
        callback=lambda _: calls.clear(),
    )
    assert (result.status, len(calls)) == (Status.PRECISION_LIMIT, 3 + 2)  # two check the gradient


@pytest.mark.parametrize("weights", ["signal", "one"])
def test_a_crawl_finds_the_units_of_many_columns(weights):
    units = torch.logspace(-3, 3, 400)
    features, w = torch.randn(1000, 400) * units, torch.randn(400)
    y = features @ (w / units if weights == "signal" else w) + torch.randn(1000)
    best = torch.linalg.lstsq(features.double() / units, y.double()[:, None], driver="gelsd")
    result = torchqn.minimize(lambda w: (features @ w - y).square().sum(), 0 * w, "lbfgs")
    assert result.success
    assert result.n_eval < 1000
    assert result.fun == pytest.approx(float(best.residuals), rel=1e-3)


def test_a_network_is_not_interrupted_by_a_review():
    inputs = torch.randn(200, 6, dtype=torch.float64)
    network = torch.nn.Sequential(torch.nn.Linear(6, 20), torch.nn.Tanh(), torch.nn.Linear(20, 1))
    optimizer, seen = torchqn.LBFGS(network.double().parameters()), []
    optimizer.register_iteration_hook(lambda _, iteration: seen.append(iteration))
    loss = partial(functional.mse_loss, target=inputs.prod(dim=1, keepdim=True))
    result = optimizer.solve(closure_of(lambda: loss(network(inputs))), max_iter=200)
    assert result.n_eval == 1 + sum(iteration.n_eval for iteration in seen)
    assert seen[-1].n_restarts == 0


class TestKinks:
    @main_solvers
    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    @pytest.mark.parametrize(("centre", "count"), [(50, 101), (0, 1001)])
    def test_a_median(self, solve, dtype, centre, count):
        data = centre + 3 * torch.randn(count, dtype=dtype)
        x, status = solve(lambda x: (x - data).abs().mean(), torch.zeros(1, dtype=dtype))
        assert status.success
        assert_near(x, data.median(), 5e-3 if dtype == torch.float32 else 1e-6)

    @main_solvers
    def test_total_variation_reaches_its_minimum(self, solve):
        def loss(x):
            return (x - torch.tensor([1.0, 3] * 3)).square().sum() / 2 + 5 * x.diff().abs().sum()

        x, status = solve(loss, torch.zeros(6))
        assert status in (Status.PRECISION_LIMIT, Status.NON_SMOOTH)
        assert_near(loss(x), 3, 3e-3)

    @main_solvers
    @pytest.mark.parametrize("seed", range(3))
    def test_an_l1_penalty_gives_the_soft_threshold(self, solve, seed):
        b = torch.randn(8, generator=torch.Generator().manual_seed(seed))

        def loss(x):
            return (x - b).square().sum() / 2 + x.abs().sum() / 2

        x, _ = solve(loss, torch.zeros(8))
        assert loss(x) < loss(functional.softshrink(b, 0.5)) * 1.001

    @main_solvers
    @pytest.mark.parametrize("start", [(-7, 2), (-6, 0), (-12, -1)])
    def test_the_floor_of_a_cusp_is_no_minimum_while_it_slopes(self, solve, start):
        def bukin(x):  # its only minimum is 0, at (−10, 1)
            return 100 * (x[1] - x[0] ** 2 / 100).abs().sqrt() + (x[0] + 10).abs() / 100

        x, status = solve(bukin, torch.tensor(start, dtype=torch.float64))
        assert not status.success or bukin(x) < 1e-4

    @pytest.mark.slow
    def test_without_evidence_the_status_says_so_and_warns(self):
        # The evidence would take more gradients than a test may keep.
        x, b = torch.zeros(600, requires_grad=True), torch.randn(600)
        optimizer = torchqn.LBFGS([x], max_iter=2000)
        with pytest.warns(RuntimeWarning, match="kink"):
            optimizer.step(closure_of(lambda: (x - b).square().sum() + 50 * x.diff().abs().sum()))
        assert (optimizer.result.status, optimizer.result.success) == (Status.NON_SMOOTH, False)
        assert math.isfinite(optimizer.result.fun)


class TestALossThatStartsAtZero:
    @main_solvers
    def test_a_wrong_gradient_is_no_success(self, solve):
        def with_reversed_gradient(x):
            loss = ((x - 1).square() - 1).sum()
            return 2 * loss.detach() - loss

        _, status = solve(with_reversed_gradient, torch.zeros(3))
        assert not status.success

    def test_fixed_steps_on_a_constant_zero_succeed_only_at_the_minimum(self):
        x = torch.zeros(3, requires_grad=True)

        def closure():
            (x - 1).square().sum().backward()
            return 0.0

        result = torchqn.LBFGS([x], line_search_fn=None).solve(closure)
        assert not result.success or torch.allclose(x, torch.ones(3))

    @main_solvers
    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
    def test_classes_that_are_already_separated_succeed(self, solve, dtype):
        inputs = torch.randn(20, 3, dtype=dtype)
        inputs[:, 0] += inputs[:, 0].sign()
        labels = (inputs[:, 0] > 0).long()
        start = torch.tensor([-25, 25, 0, 0, 0, 0], dtype=dtype)
        _, status = solve(lambda w: functional.cross_entropy(inputs @ w.view(3, 2), labels), start)
        assert status.success
