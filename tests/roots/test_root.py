import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchqn
from benchmarks.problems import large, mgh
from tests.helpers import assert_near, spd, vector
from torchqn import Status
from torchqn.derivatives import Graph
from torchqn.roots.secants import broyden1, broyden2

MANY = ["newton", "broyden1", "broyden2"]
ALL = [*MANY, "secant"]


def order(fun, x0, root, **options):
    seen = []
    torchqn.root(fun, x0, callback=seen.append, **options)
    a, b, c = [error for x in seen if (error := abs(float(x) - root)) > 1e-14][-3:]
    return math.log(c / b) / math.log(b / a)


def test_orders_of_convergence():
    assert order(lambda x: x**3 - 8, 5, 2) == pytest.approx(2, abs=0.05)
    assert order(lambda x: x**3 - 8, 5, 2, method="secant") == pytest.approx(1.618, abs=0.08)
    assert order(lambda x: (x - 2) ** 3 * x, 5, 2, multiplicity=3) == pytest.approx(2, abs=0.05)
    assert order(lambda x: (x - 2) ** 3 * x, 5, 2, tolerance=1e-20) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("fun", "x0", "root", "multiplicity"),
    [
        (torch.atan, 3, 0, 1),
        (lambda x: x.log() - 0.1, 30, math.exp(0.1), 1),  # the full step leaves the domain
        (lambda x: x * x - 2, 0, math.sqrt(2), 1),  # no slope at the start
        (lambda x: 1e-20 * (x * x - 2), 1e6, math.sqrt(2), 1),
        (lambda x: x.exp() - 1 - 1e-10, 1, 1e-10, 1),
        (lambda x: x * x, 1, 0, 2),
        (lambda x: x * x - 2.2 * x + 1.21, 3, 1.1, 2),
    ],
)
def test_one_variable(method, dtype, fun, x0, root, multiplicity):
    result = torchqn.root(fun, torch.tensor(x0, dtype=dtype), method)
    assert result.success, result
    assert result.x.shape == result.fun.shape == ()
    assert_near(result.x.abs(), root, 8 * torch.finfo(dtype).eps ** (1 / multiplicity))


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("x0", [0.7, 1e8])
@pytest.mark.parametrize("fun", [lambda x: x * x + 1, lambda x: x * x + 1e-10, lambda x: 0 * x + 1])
def test_no_root(method, x0, fun):
    result = torchqn.root(fun, x0, method)
    assert (result.status, result.success) == (Status.NO_ROOT, False)
    assert "least-squares point" in result.message
    assert result.fun == pytest.approx(fun(0.0), rel=1e-9)


@pytest.mark.parametrize("method", ALL)
def test_underflow_is_no_root(method):
    assert not torchqn.root(torch.exp, torch.tensor(0.0), method).success


@pytest.fixture(scope="module")
def solved_by_scipy():
    def residual(f, x0):
        return scipy.optimize.root(lambda x: f(torch.tensor(x)).numpy(), x0.numpy()).fun

    return sum(np.abs(residual(f, x0)).max() < 1e-7 for _, f, x0 in mgh.systems((1, 10)))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "j0"), [*((m, None) for m in MANY), ("broyden1", "scaled")])
def test_as_many_more_garbow_hillstrom_systems_as_scipy(method, j0, solved_by_scipy):
    results = [torchqn.root(f, x0, method, j0=j0) for _, f, x0 in mgh.systems((1, 10))]
    assert all(result.success == (result.fun.abs().max() < 1e-12) for result in results)
    assert sum(result.success for result in results) >= solved_by_scipy


@pytest.mark.parametrize("method", MANY)
def test_systems_that_are_not_square_or_not_regular(method, device):
    matrix = torch.randn(5, 3, device=device)
    inside, outside = matrix.sum(dim=1), torch.randn(5, device=device)

    def run(fun, n):
        return torchqn.root(fun, torch.zeros(n, device=device), method)

    consistent = run(lambda x: matrix @ x - inside, 3)
    assert consistent.success
    assert_near(consistent.x, 1, 1e-5)
    fit = run(lambda x: matrix @ x - outside, 3)
    assert fit.status is Status.NO_ROOT
    assert_near(fit.x, matrix.cpu().pinverse() @ outside.cpu(), 1e-3)
    assert_near(fit.grad, 0, 1e-3)
    shortest = run(lambda x: matrix.T @ x - 1, 5)
    assert shortest.success
    assert_near(shortest.x, matrix.T.cpu().pinverse().sum(dim=1), 1e-5)
    singular = run(lambda x: [x.sum() - 2, 2 * x.sum() - 4], 2)
    assert singular.success
    assert_near(singular.x, 1, 1e-5)


@given(seed=st.integers(0, 999), n=st.integers(2, 6))
def test_broyden_updates_are_the_textbook_ones(seed, n):
    jacobian = spd(n, seed, 5) + spd(n, seed + 1, 2).triu(1)
    s = spd(n, seed + 2)[0]
    y = spd(n, seed + 3, 5) @ s
    good, bad = jacobian.inverse(), jacobian.inverse()
    broyden1(good, s, y)
    broyden2(bad, s, y)
    assert_near(good.inverse(), jacobian + torch.outer(y - jacobian @ s, s) / (s @ s), 1e-10)
    assert_near(bad @ y, s, 1e-10)
    across = y.roll(1) - y * (y.roll(1) @ y) / (y @ y)
    assert_near(bad @ across, jacobian.inverse() @ across, 1e-9)


@pytest.mark.parametrize("j0", ["scaled", 1.0])
def test_broyden_from_the_identity_needs_no_jacobian(j0):
    def fun(x):
        assert not x.requires_grad
        return mgh.integral_equation(x)

    result = torchqn.root(fun, [0.0] * 200, "broyden1", j0=j0, tolerance=1e-12)
    assert result.success
    assert result.n_eval < 30


def test_shapes_arguments_complex_numbers_and_functions_without_a_graph():
    square = vector(4, 1, 1, 9).view(2, 2)
    with torch.device("meta"):
        result = torchqn.root(lambda x, a: x @ x - a, np.eye(2), args=(square,))
    assert_near(result.x @ result.x, square, 1e-14)
    assert_near(torchqn.root(lambda z: z * z + 1, 0.5 + 0.5j).x, 1j, 1e-15)
    assert_near(torchqn.root(lambda x: np.cos(x.numpy()) - 0.5, [1.0]).x, math.pi / 3, 1e-15)


@pytest.mark.parametrize("method", ALL)
def test_a_residual_in_float32_is_solved_to_its_own_precision(method):
    result = torchqn.root(lambda x: x.float() ** 2 - 2, 1.0, method)
    assert result.success
    assert_near(result.x, math.sqrt(2), 2e-7)


@pytest.mark.parametrize("method", MANY)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("k", "c"), [(1e-5, 1e-2), (2.067785844850258e-4, 2.7006019164716286e-3), (1e-9, 0.5)]
)
def test_equations_of_very_different_sizes_are_each_solved(method, dtype, k, c):
    def acid(v):
        h, o, a, u = v
        return [h * o - 1e-14, h * a - k * u, a + u - c, h - o - a]

    result = torchqn.root(acid, torch.tensor([1e-3, 1e-3, c / 2, c / 2], dtype=dtype), method)
    h, o, a, u = result.x.double()
    assert result.status is Status.ROOT_FOUND
    assert_near([h * o / 1e-14, h * a / (k * u), (a + u) / c], 1, 1e-5)


@pytest.mark.parametrize("method", MANY)
def test_a_small_equation_is_not_lost_beside_a_large_one(method):
    solvable = torchqn.root(lambda x: [x[0].exp() - 3, x[1] ** 2], [1.0, 1.0], method)
    assert solvable.success
    assert_near(solvable.x, [math.log(3), 0], 1e-15)
    assert not torchqn.root(
        lambda x: [x[0].exp() - 3, 1e-30 * (x[1] ** 2 + 1)], [1, 1], method
    ).success


@pytest.mark.parametrize("method", MANY)
def test_noise_in_the_data_is_not_taken_for_rounding(method):
    year = torch.arange(1990.0, 2025)
    y = 0.02 * (year - 2005) ** 2 + 0.5 * torch.randn(35)
    result = torchqn.root(lambda w: w[0] + w[1] * year + w[2] * year**2 - y, 0 * y[:3], method)
    assert not result.success


def test_budget_and_callback():
    assert torchqn.root(torch.atan, 3, max_iter=1).status is Status.MAX_ITER
    stopped = torchqn.root(torch.atan, 3, callback=lambda x: True)
    assert (stopped.status, stopped.n_iter) == (Status.STOPPED, 1)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (torch.sin, {"method": "df-sane"}, "Unknown method"),
        (torch.sin, {"method": "secant"}, "one unknown"),
        (torch.sin, {"multiplicity": 2}, "one variable"),
        (torch.sin, {"nit": 1}, "no option 'nit'"),
        (torch.sin, {"max_memory": 10}, "needs 128 bytes"),
        (torch.sum, {"method": "broyden1", "j0": "scaled"}, "as many equations as unknowns"),
        (torch.log, {}, "not finite"),
        (lambda x: None, {}, "must return a tensor"),
    ],
)
def test_bad_input(fun, options, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        torchqn.root(fun, [-1, 1], **options)


@pytest.mark.parametrize(("dtype", "first"), [(torch.float32, 1990), (torch.float64, 1.7e9)])
@pytest.mark.parametrize("method", ["newton", "broyden1"])
def test_more_equations_than_unknowns_end_at_the_fit_on_raw_dates(dtype, first, method):
    days = torch.arange(300.0, dtype=torch.float64) / 10
    when, y = (first + days).to(dtype), (2 * days + torch.randn(300)).to(dtype)
    result = torchqn.root(lambda p: p[0] + p[1] * when - y, torch.zeros(2, dtype=dtype), method)
    centred = days - days.mean()
    assert result.status is Status.NO_ROOT
    assert_near(result.x[1], centred @ y.double() / (centred @ centred), 1e-3)


@pytest.mark.parametrize("shape", [(600, 600), (700, 500), (500, 700)])
def test_a_large_jacobian_without_an_inverse_needs_no_svd(shape, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(shape, dtype=torch.float64, generator=generator)
    matrix += 100 * torch.eye(*shape)
    matrix[:, 0] = 0
    matrix[0] = 0
    right = matrix @ torch.randn(shape[1], dtype=torch.float64, generator=generator)
    shortest = torch.linalg.pinv(matrix) @ right
    monkeypatch.delattr(torch.linalg, "pinv")
    start = torch.zeros_like(shortest)
    result = torchqn.root(lambda x: matrix @ x - right, start, "newton", jac=lambda x: matrix)
    assert result.success
    assert torch.allclose(result.x, shortest, atol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_system_of_low_rank_does_not_run_off_along_its_null_space(dtype):
    generator = torch.Generator().manual_seed(0)
    left, right = torch.randn(2, 60, 40, dtype=dtype, generator=generator)
    matrix = left @ right.T / 50
    target = (matrix @ torch.randn(60, dtype=dtype, generator=generator)).sinh()
    result = torchqn.root(lambda x: (matrix @ x).sinh() - target, torch.zeros_like(target))
    assert result.success
    assert result.fun.abs().max() < 1e4 * torch.finfo(dtype).eps
    assert result.x.abs().max() < 100


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("n", "rank"), [(3, 1), (6, 2), (20, 5)])
def test_a_singular_system_with_no_root_ends_at_its_least_squares_point(n, rank, dtype):
    generator = torch.Generator().manual_seed(0)
    left, right = torch.randn(2, n, rank, dtype=torch.float64, generator=generator)
    target = torch.randn(n, dtype=torch.float64, generator=generator)
    shortest = (torch.linalg.pinv(left @ right.T) @ target).to(dtype)
    matrix, target = (left @ right.T).to(dtype), target.to(dtype)
    result = torchqn.root(lambda x: matrix @ x - target, torch.zeros_like(target))
    assert result.status is Status.NO_ROOT
    assert_near(result.x, shortest, 1e-2)


@pytest.mark.parametrize(
    ("fun", "x0", "root", "error"),
    [
        (lambda x: x - 1e6, 0.0, 1e6, 0),
        (lambda x: x.tanh() - 0.9999, 1e-9, math.atanh(0.9999), 1e-11),
    ],
)
def test_a_root_that_is_hit_exactly_on_the_way_out_is_one(fun, x0, root, error):
    result = torchqn.root(fun, [x0])
    assert result.success
    assert abs(float(result.x) - root) <= error


def test_a_far_root_of_redundant_equations_is_one():
    def fun(p):
        return [p.sum().log() - 7.7, (3 * p.sum()).log() - 7.7 - math.log(3)]

    result = torchqn.root(fun, [1.0, 2.0], "broyden1")
    assert result.success
    assert float(result.x.sum()) == pytest.approx(math.exp(7.7), rel=1e-12)


@pytest.mark.parametrize("noise", [0.3, 0.5])
def test_residuals_that_all_need_the_wide_margin_are_no_root(noise):
    year = torch.arange(1990.0, 2025)
    draw = torch.randn(35, generator=torch.Generator().manual_seed(0))
    y = 0.02 * (year - 2005) ** 2 + noise * draw
    assert not torchqn.root(lambda w: w[0] + w[1] * year + w[2] * year**2 - y, 0 * y[:3]).success


def test_a_small_noisy_equation_is_solved_beside_one_that_starts_solved():
    result = torchqn.root(lambda x: [x[0] ** 2 - 2, 1e-20 * (x[1].exp() - 1 - 1e-4)], [2**0.5, 1])
    assert result.success
    assert float(result.x[1]) == pytest.approx(math.log1p(1e-4), abs=1e-15)


def test_the_noise_of_many_equations_is_measured_without_a_matrix():
    c = torch.arange(1.0, 201).sin().double() * 1e-3 + 2e-3
    result = torchqn.root(lambda x: (x + 100) - 100 - c, torch.ones_like(c), "krylov")
    assert result.success
    assert (result.x - c).abs().max() < 1e-13


def test_a_pde_in_float32_has_six_digits():
    expected = torchqn.root(large.bratu_on_a_line, torch.zeros(30).double(), args=3.0).x
    found = torchqn.root(large.bratu_on_a_line, torch.zeros(30), args=3.0).x
    assert (found - expected).abs().max() < 2e-6


@pytest.mark.parametrize(("method", "factor"), [("krylov", 10), ("newton", 100)])
def test_chebyquad_from_far_away(method, factor):
    """Without a matrix it needs damped steps, and with one a fit along its valley."""
    (fun, x0), *_ = [(f, x0) for name, f, x0 in mgh.systems((factor,)) if "chebyquad(7)" in name]
    assert torchqn.root(fun, x0, method).fun.abs().max() < 1e-12


@pytest.fixture
def products(monkeypatch):
    """A list that gains an entry for each product with a Jacobian."""
    calls = []
    pull_back = Graph.pull_back
    monkeypatch.setattr(Graph, "pull_back", lambda *a, **k: calls.append(1) or pull_back(*a, **k))
    return calls


def test_a_singular_system_without_a_root_is_given_up_soon(products):
    start = torch.arange(300.0).double().sin()
    assert not torchqn.root(lambda x: x - x.roll(1) - 0.3, start, "krylov").success
    assert len(products) < 1000


def test_a_pde_takes_no_products_for_digits_that_it_cannot_have(products):
    result = torchqn.root(large.bratu, torch.zeros(40, 40).double(), "krylov", args=20.0)
    assert result.success
    assert result.fun.abs().max() < 1e-14
    assert len(products) < 360


@pytest.mark.parametrize("method", ["newton", "krylov"])
@pytest.mark.parametrize("seen", [0, 0.01])
def test_a_slope_that_autograd_misses_is_taken_by_differences(method, seen):
    def fun(x):
        return [x[0] - 1, seen * (x[1] - 2) - (x[1].detach() ** 3 - 8)]

    result = torchqn.root(fun, vector(3, 3), method)
    assert result.success
    assert_near(result.x, [1, 2], 1e-12)
