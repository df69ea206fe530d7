import math

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

import torchqn
from benchmarks.problems import mgh, nist
from tests.helpers import assert_near, require_dtype, vector
from torchqn import Status

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
T = torch.linspace(0, 4, 40, dtype=torch.float64)
NOISE = torch.randn(40, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


def decay(p, t=T):
    return p[0] * torch.exp(-p[1] * t.to(p)) + p[2]


DATA = decay(vector(3, 1.3, 0.5)) + 0.05 * NOISE


def misfit(p, data=DATA):
    return decay(p) - data.to(p)


def by_scipy(fun, x0, **options):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    return scipy.optimize.least_squares(
        lambda x: fun(torch.tensor(x)).numpy(), x0, **tight, **options
    )


def errors_of(fit):
    m, n = fit.jac.shape
    variances = np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / (m - n)
    return torch.from_numpy(np.sqrt(variances))


@pytest.mark.skipif(not nist.DATA.is_dir(), reason="no NIST data")
@pytest.mark.parametrize(
    "case", nist.load_cases() if nist.DATA.is_dir() else [], ids=lambda c: c.name
)
def test_nist_s_certified_values_and_errors(case):
    fit = torchqn.least_squares(case.residuals, case.x0)
    assert fit.success
    assert case.is_solved(fit.x)
    if not case.name.startswith("Lanczos1"):  # its residuals are the data's own rounding
        assert_near(fit.std_errors.sort().values / case.errors.sort().values, 1, 1e-4)


@pytest.mark.parametrize(
    ("fun", "x0"), [pytest.param(f, x, id=name) for name, f, x in mgh.least_squares()]
)
def test_it_ends_no_higher_than_minpack_or_at_a_minimum_of_its_own(fun, x0):
    fit = torchqn.least_squares(fun, x0)
    polished = by_scipy(fun, fit.x.numpy()).cost
    assert fit.success
    assert fit.cost <= polished * (1 + 1e-6) + 1e-20


@DTYPES
def test_every_field_agrees_with_scipy(dtype, device):
    require_dtype(dtype, device)
    t, data = (values.to(dtype).to(device) for values in (T, DATA))
    fit = torchqn.least_squares(lambda p: decay(p, t) - data, t.new_ones(3))
    expected, tolerance = by_scipy(misfit, np.ones(3)), 10 * torch.finfo(dtype).eps ** 0.5
    assert isinstance(fit, torchqn.Result)
    assert fit.status is Status.PRECISION_LIMIT
    assert {(v.dtype, v.device) for v in (fit.x, fit.fun, fit.grad, fit.covariance)} == {
        (dtype, t.device)
    }
    assert_near(fit.x, expected.x, tolerance)
    assert_near(fit.fun, expected.fun, tolerance)
    assert_near(fit.cost / expected.cost, 1, tolerance)
    assert_near(fit.std_errors.cpu() / errors_of(expected), 1, tolerance)
    assert_near(fit.covariance.diagonal().sqrt() / fit.std_errors, 1, 1e-6)
    assert_near(fit.grad, 0, tolerance)


@DTYPES
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipy_s(loss, dtype):
    spoilt = DATA + 3 * (torch.arange(40) % 9 == 4)
    options = {"loss": loss, "f_scale": 0.1}
    fit = torchqn.least_squares(misfit, vector(2, 1, 0.4, dtype=dtype), args=spoilt, **options)
    expected = by_scipy(lambda p: misfit(p, spoilt), [3, 1.3, 0.5], **options)
    assert fit.success
    assert_near(fit.x, expected.x, 1e-3 if dtype == torch.float32 else 1e-6)
    assert_near(fit.cost / expected.cost, 1, 1e-5)


@DTYPES
@pytest.mark.parametrize("seed", range(6))
def test_bounded_linear_fits_are_scipy_s_and_no_trial_leaves_the_box(seed, dtype):
    torch.manual_seed(seed)
    matrix, target = torch.rand(30, 8).to(dtype), 2 * torch.randn(30).to(dtype)

    def fun(x):
        assert ((x >= 0) & (x <= 0.5)).all()
        return matrix @ x - target

    fit = torchqn.least_squares(fun, torch.ones(8, dtype=dtype), bounds=(0, 0.5))
    expected = scipy.optimize.lsq_linear(matrix.double(), target.double(), (0, 0.5), "bvls")
    assert fit.success
    assert_near(fit.x, expected.x, 1e-4 if dtype == torch.float32 else 1e-9)


def test_a_fixed_variable_has_no_error_and_uses_no_degree_of_freedom():
    fit = torchqn.least_squares(misfit, [1.0, 1, 1], bounds=([0, 0, 0.5], [9, 9, 0.5]))
    expected = by_scipy(lambda p: misfit(torch.cat([p, vector(0.5)])), [1, 1])
    assert_near(fit.x, [*expected.x, 0.5], 1e-7)
    assert_near(fit.std_errors, [*errors_of(expected), 0], 1e-7)


@DTYPES
@pytest.mark.parametrize(
    "model",
    [
        pytest.param(lambda p: decay(torch.stack([p[0] * p[3], p[1], p[2]])), id="product"),
        pytest.param(lambda p: decay(torch.stack([p[0] + 1e3 * p[3], p[1], p[2]])), id="sum"),
        pytest.param(lambda p: decay(torch.stack([p[0] * p[3].exp(), p[1], p[2]])), id="exponent"),
    ],
)
def test_parameters_that_the_data_leave_open_have_infinite_errors(model, dtype):
    fit = torchqn.least_squares(lambda p: model(p) - DATA.to(p), torch.ones(4, dtype=dtype))
    expected = by_scipy(misfit, np.ones(3))
    assert fit.success
    assert fit.std_errors.isinf().tolist() == [True, False, False, True]
    assert_near(fit.std_errors[1:3] / errors_of(expected)[1:], (37 / 36) ** 0.5, 1e-2)


@pytest.mark.parametrize("seed", range(8))
def test_a_redundant_parameter_is_found_from_any_start(seed):
    start = 1 + 0.3 * np.random.default_rng(seed).normal(size=4)
    fit = torchqn.least_squares(lambda p: misfit(torch.stack([p[0] * p[3], p[1], p[2]])), start)
    assert fit.success
    assert fit.std_errors.isinf().tolist() == [True, False, False, True]


def test_so_have_an_unused_parameter_of_an_exact_fit_and_all_without_spare_data():
    exact = torchqn.least_squares(lambda p: p[0] * T - 2 * T, [1.0, 1])
    assert exact.std_errors.isinf().tolist() == [False, True]
    assert torchqn.least_squares(lambda p: p - 1, [0.0, 0]).std_errors.isinf().all()


@DTYPES
def test_so_has_the_rate_of_an_amplitude_that_an_exact_fit_leaves_at_rounding(dtype):
    fit = torchqn.least_squares(lambda p: decay(p) - 5, torch.ones(3, dtype=dtype))
    assert fit.std_errors[1].isinf()


@DTYPES
@pytest.mark.parametrize("height", [1e5, 1e6, 1e7, 3e9, 1e12])
def test_a_far_start_is_not_flung_onto_a_plateau(dtype, height):
    t = torch.linspace(0, 10, 60, dtype=dtype)
    fit = torchqn.least_squares(
        lambda p: p[0] * (-p[1] * t).exp() - height * (-t / 2).exp(), t.new_ones(2)
    )
    assert fit.success
    assert_near(fit.x / vector(height, 0.5), 1, 1e-4)


def test_the_condition_number_is_not_squared():
    design = torch.vander(torch.linspace(1, 2, 60, dtype=torch.float64), 9)
    assert torch.linalg.cond(design) > 1e9
    fit = torchqn.least_squares(lambda c: design @ (c - 1), torch.zeros(9, dtype=torch.float64))
    assert fit.success
    assert_near(fit.x, 1, 1e-4)
    assert fit.std_errors.isfinite().all()


@pytest.mark.parametrize("scale", [1e-20, 1, 1e15])
def test_units_do_not_matter_in_float32(scale):
    units = torch.tensor([scale, 1e-6, scale])
    data = (scale * DATA).float()
    fit = torchqn.least_squares(lambda p: decay(p, 1e6 * T) - data, units)
    assert fit.success
    assert_near(fit.x / units, by_scipy(misfit, np.ones(3)).x, 1e-3)


@pytest.mark.parametrize(("dtype", "first"), [(torch.float32, 1990), (torch.float64, 1.7e9)])
def test_a_trend_over_raw_dates(dtype, first):
    when, y = (first + 10 * T).to(dtype), (3 + 2 * T + NOISE).to(dtype)
    fit = torchqn.least_squares(lambda p: p[0] + p[1] * when - y, torch.zeros(2, dtype=dtype))
    expected = scipy.stats.linregress(when.double() - first, y.double())
    assert fit.success
    assert_near([fit.x[1] / expected.slope, fit.std_errors[1] / expected.stderr], 1, 1e-3)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_parabola_over_raw_years_that_float32_cannot_resolve_is_no_success(start):
    years = torch.linspace(1990, 2020, 31)
    u = (years.double() - 2005) / 10
    y = (1 + u + u * u + 1e-3 * torch.sin(37.0 * torch.arange(31) ** 2)).float()
    least_cost = np.polyfit(u.cpu(), y.double().cpu(), 2, full=True)[1][0] / 2
    fit = torchqn.least_squares(
        lambda p: p[0] + p[1] * years + p[2] * years * years - y,
        torch.full((3,), start),
        max_iter=60,
    )
    assert not fit.success or fit.cost < 1.1 * least_cost


def test_float32_data_with_a_scatter_of_a_few_roundings():
    noise = torch.tensor(np.random.default_rng(4).normal(size=40))
    data = decay(vector(3, 1.3, 50)) + 4e-5 * noise
    fit = torchqn.least_squares(misfit, torch.tensor([2.9, 1.2, 50]), args=data)
    assert fit.success
    assert_near(fit.x, [3, 1.3, 50], 3e-4)


def test_a_large_baseline_costs_the_other_parameters_few_digits():
    noise = torch.tensor(np.random.default_rng(0).normal(size=40))
    data = decay(vector(3, 1.3, 1e6)) + 0.3 * noise
    fit = torchqn.least_squares(misfit, vector(2, 1, 1e6), args=data)
    expected = by_scipy(lambda p: misfit(p, data - 1e6), [2, 1, 0])
    assert_near(fit.x[1], expected.x[1], 2e-7)


def test_a_hidden_term_in_the_difference_of_two_variables_is_found():
    fit = torchqn.least_squares(
        lambda p: [p[0] - 1, p[1] - 3, 2 * (p[0] - p[1]).detach()], [0.0, 0]
    )
    assert fit.success
    assert_near(fit.x, [17 / 9, 19 / 9], 1e-7)


@pytest.mark.parametrize("start", [[0.0, 0], [1.0, 3]])
def test_so_is_one_in_their_sum(start):
    fit = torchqn.least_squares(lambda p: [p[0] - 1, p[1] - 3, 2 * (p[0] + p[1]).detach()], start)
    assert fit.success
    assert_near(fit.x, [-7 / 9, 11 / 9], 1e-7)


def test_two_terms_that_start_alike_do_not_stay_so():
    data = 2 * torch.exp(-0.5 * T) + 3 * torch.exp(-4 * T)
    fit = torchqn.least_squares(lambda p: p[:2] @ torch.exp(-p[2:, None] * T) - data, [1.0] * 4)
    assert fit.success
    assert_near(fit.x[2:].sort().values, [0.5, 4], 1e-7)


def test_a_squared_parameter_leaves_its_saddle_at_zero():
    x = torch.linspace(0, 10, 40, dtype=torch.float64)
    y = 0.3 * x + torch.tensor(np.random.default_rng(8).normal(size=40))
    fit = torchqn.least_squares(lambda p: p[0] * p[0] * x + p[1] - y, vector(0, 0))
    assert fit.success
    assert_near([fit.x[0] ** 2, fit.x[1]], np.polyfit(x.cpu(), y.cpu(), 1), 1e-7)


def test_a_minimum_where_the_jacobian_vanishes():
    fit = torchqn.least_squares(lambda x: x * x + 1, [2.0])
    assert fit.success
    assert_near(fit.x, 0, 1e-6)


class Opaque(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.slope = x.exp()
        return x.exp()

    @staticmethod
    def backward(context, seed):
        return seed.detach() * context.slope


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "model",
    [
        pytest.param(
            lambda p: p[0].item() * np.exp(-p[1].item() * T.numpy()) + p[2].item(), id="numpy"
        ),
        pytest.param(lambda p: p[0] * torch.exp(-float(p[1]) * T) + p[2], id="one float"),
        pytest.param(lambda p: p[0] * Opaque.apply(-p[1] * T) + p[2], id="opaque backward"),
    ],
)
def test_functions_that_autograd_cannot_follow(model):
    fit = torchqn.least_squares(lambda p: torch.as_tensor(model(p)) - DATA, [1.0, 1, 1])
    assert fit.success
    assert_near(fit.x, by_scipy(misfit, np.ones(3)).x, 1e-6)


def test_shapes_lists_and_complex_numbers():
    target = torch.randn(2, 3, dtype=torch.complex128)
    fit = torchqn.least_squares(lambda z: [z.exp() - target.exp(), z - target], target + 0.2)
    assert_near(fit.x, target, 1e-12)
    assert fit.std_errors.shape == (2, 3)


def test_many_variables_and_few_residuals_give_the_shortest_step():
    matrix = torch.randn(5, 300, dtype=torch.float64).sign()
    fit = torchqn.least_squares(lambda x: matrix @ x - 1, matrix.new_zeros(300))
    assert fit.success
    assert_near(fit.x, matrix.pinverse().sum(dim=1), 1e-9)


def test_trials_outside_the_domain_are_shortened():
    def fun(x):
        return torch.linalg.cholesky(x.diag()).diagonal().log() - math.log(0.01)

    assert_near(torchqn.least_squares(fun, [5.0, 9]).x, 1e-4, 1e-15)


def test_limits_callbacks_and_other_tensors_gradients():
    weight, seen = torch.ones((), requires_grad=True), []
    fit = torchqn.least_squares(
        lambda p: weight * misfit(p),
        [1.0, 1, 1],
        callback=lambda x: seen.append(x) or len(seen) == 2,
    )
    assert (fit.status, fit.n_iter, weight.grad) == (Status.STOPPED, 2, None)
    assert torch.equal(seen[-1], fit.x)
    assert torchqn.least_squares(misfit, [1.0, 1, 1], max_iter=1).status is Status.MAX_ITER
    rough = torchqn.least_squares(misfit, [1.0, 1, 1], tolerance_grad=0.1)
    assert rough.status is Status.GRADIENT_TOLERANCE
    assert 1e-9 < rough.grad.abs().max() <= 0.1


@pytest.mark.parametrize(
    ("fun", "options", "error", "message"),
    [
        (lambda p: misfit(p) / 0, {}, ValueError, "40 of the 40"),
        (lambda p: None, {}, TypeError, "must return a tensor"),
        (lambda p: misfit(p)[: 40 if p[0] == 1 else 9], {}, ValueError, "must stay the same"),
        (misfit, {"loss": "l2"}, ValueError, "soft_l1"),
        (misfit, {"f_scale": 0}, ValueError, "f_scale"),
        (misfit, {"bound": None}, TypeError, "Did you mean 'bounds'"),
        (misfit, {"max_memory": 100}, MemoryError, "its Jacobian"),
    ],
)
def test_bad_input(fun, options, error, message):
    with pytest.raises(error, match=message):
        torchqn.least_squares(fun, [1.0, 1, 1], **options)


@pytest.mark.parametrize("solve", [torchqn.least_squares, torchqn.root])
def test_residuals_that_are_plain_numbers_keep_their_digits(solve):
    result = solve(lambda x: [math.exp(x[0].item()) - 2, x[1].item() ** 3 - 5], [1.0, 1.0])
    assert result.success
    assert_near(result.x, [math.log(2), 5 ** (1 / 3)], 1e-14)


@pytest.mark.parametrize("solve", [torchqn.least_squares, torchqn.root])
def test_complex_residuals_from_numpy_keep_their_imaginary_part(solve):
    result = solve(lambda z: z.detach().numpy() ** 2 - 2j, [2 + 0.5j])
    assert result.success
    assert abs(result.x.item() - (1 + 1j)) < 1e-12


@pytest.mark.parametrize("solve", [torchqn.least_squares, torchqn.root])
def test_a_plain_number_beyond_float32_only_shortens_the_step(solve):
    result = solve(lambda x: math.exp(min(x.item(), 700)) - 500, torch.tensor(0.0))
    assert_near(result.x, math.log(500), 1e-5)


@pytest.mark.parametrize("solve", [torchqn.least_squares, torchqn.root])
def test_a_variable_that_autograd_does_not_see_is_solved_for(solve):
    result = solve(lambda x: [x[0].item() ** 2 - 2, x[1] - 1], torch.ones(2))
    assert result.success
    assert_near(result.x, [2**0.5, 1], 1e-6)


@pytest.mark.parametrize("limit", ["1GB", 0, -1])
def test_a_memory_limit_must_be_a_positive_number(limit):
    for solve in (torchqn.least_squares, torchqn.root):
        with pytest.raises(ValueError, match="positive number of bytes"):
            solve(lambda x: x, [1.0], max_memory=limit)
    with pytest.raises(ValueError, match="positive number of bytes"):
        torchqn.LevenbergMarquardt([torch.ones(1)], max_memory=limit)


def test_a_trial_that_is_refused_by_a_constant_leaves_autograd_on():
    seen = []

    def residuals(p):
        seen.append((bool(p[0] < 0), p.requires_grad))
        return torch.full((2,), 1e10).double() if p[0] < 0 else (p.sqrt() - vector(0.1, 3))

    found = torchqn.least_squares(residuals, vector(9, 4))
    assert_near(found.x, [0.01, 9], 1e-12)
    first = [is_refused for is_refused, _ in seen].index(True)
    assert any(has_graph for is_refused, has_graph in seen[first:] if not is_refused)


def test_two_pairs_that_would_fix_a_parameter_warn():
    with pytest.warns(RuntimeWarning, match="fixes a parameter"):
        torchqn.least_squares(lambda x: x - 3, [1.0, 1.0], bounds=[(0, 10), (0, 10)])
    assert_near(
        torchqn.least_squares(lambda x: x - 3, [1, 1], bounds=([0, 1], [0, 5])).x, [0, 3], 1e-9
    )
