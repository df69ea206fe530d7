"""Roots, minima and fits that form no matrix give what those with one give."""

from functools import cache, partial

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchqn
from benchmarks.problems import large, mgh
from tests.helpers import assert_near, require_dtype, spd
from torchqn import Status
from torchqn.roots import secants
from torchqn.roots.secants import LIMITED_MEMORY_METHODS, LimitedInverse

FREE = {
    "krylov": {"method": "krylov"},
    "anderson": {"method": "anderson"},
    "broyden1": {"method": "broyden1", "history_size": 10},
    "broyden2": {"method": "broyden2", "history_size": 10},
}
every_method = pytest.mark.parametrize("options", FREE.values(), ids=FREE)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


@pytest.mark.parametrize("name", LIMITED_MEMORY_METHODS)
@given(seed=st.integers(0, 999), count=st.integers(1, 6))
def test_the_limited_inverse_is_the_textbooks(name, seed, count):
    jacobian, steps = spd(8, seed, 3) + spd(8, seed + 1, 2).triu(1) / 4, spd(8, seed + 2, 5)
    limited, f = LimitedInverse(name, 4, steps[0]), steps[-1]
    for s in steps[:count]:
        found = limited.step(f, (s, jacobian @ s))
    kept, inverse = steps[:count][-4:], torch.eye(8, dtype=f.dtype)
    if name == "anderson":
        inverse += (kept.T - jacobian @ kept.T) @ (jacobian @ kept.T).pinverse()
    else:
        for s in kept:
            getattr(secants, name)(inverse, s, jacobian @ s)
    assert_near(found, -inverse @ f, 1e-8)


@every_method
@both_dtypes
def test_a_pde(options, dtype, device):
    require_dtype(dtype, device)
    fun, start = partial(large.bratu, drift=20), torch.zeros(12, 12, dtype=torch.float64)
    expected = torchqn.root(fun, start).x
    found = torchqn.root(fun, start.to(dtype).to(device), **options)
    assert (found.success, found.x.dtype) == (True, dtype)
    assert_near(found.x, expected, 300 * torch.finfo(dtype).eps)


@cache
def iterated_fixed_point(dtype):
    x = torch.zeros(3000, dtype=dtype)
    fun = large.contraction(x)
    for _ in range(2000):
        x = x + fun(x)
    return x


@every_method
@both_dtypes
@pytest.mark.parametrize(("origin", "unit", "size"), [(0, 1, 1), (0, 1e-9, 1e12), (10, 1, 1e-15)])
def test_a_fixed_point_in_any_units(options, dtype, origin, unit, size):
    start = torch.zeros(3000, dtype=dtype)
    fun = large.contraction(start)
    found = torchqn.root(lambda x: size * fun((x - origin) / unit), start + origin, **options)
    assert found.success
    tolerance = 100 * (1 + origin) * torch.finfo(dtype).eps
    assert_near((found.x - origin) / unit, iterated_fixed_point(dtype), tolerance)


@every_method
def test_only_values_are_needed(options):
    def fun(u):
        return large.bratu(torch.from_numpy(u), drift=5).numpy()

    found = torchqn.root(fun, np.zeros((12, 12)), **options)
    assert found.success
    assert abs(fun(found.x.numpy())).max() < 1e-14


@pytest.mark.slow
@every_method
@both_dtypes
def test_no_root_is_no_success(options, dtype):
    start = torch.zeros(60, dtype=dtype)
    for fun in (lambda x: x * x + 1, partial(large.bratu_on_a_line, strength=3.7)):
        assert not torchqn.root(fun, start + 0.3, max_iter=100, **options).success


@pytest.mark.slow
@every_method
def test_hard_small_systems(options):
    results = [torchqn.root(f, x0, **options) for _, f, x0 in mgh.systems((1,))]
    assert all(result.fun.abs().max() < 1e-10 for result in results if result.success)
    assert sum(result.success for result in results) >= len(results) - 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "krylov"])
def test_rounding_that_hides_the_residual_does_not_hide_the_error(method):
    start = torch.zeros(1200)
    assert not torchqn.root(large.bratu_on_a_line, start, method, args=3.7, max_iter=30).success
    found = torchqn.root(large.bratu_on_a_line, start, method, args=3.0)
    theta = scipy.optimize.brentq(lambda t: t - 6**0.5 * np.cosh(t / 4), 0, 4.5)
    assert found.success
    assert found.x.max().item() == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-3)


def test_a_linear_solve_that_fails_proves_no_root():
    """These residuals always sum to −15, and each is near the rounding of its terms."""
    found = torchqn.root(lambda x: x - x.roll(1) - 0.3, torch.full((50,), 1e6), "krylov")
    assert found.status is torchqn.Status.SEARCH_FAILED


def test_a_preconditioner_leaves_few_products():
    start, calls = torch.zeros(300, dtype=torch.float64), []
    laplacian = torch.func.jacrev(large.bratu_on_a_line)(start, 0.0)
    inverse = laplacian.inverse()
    found = torchqn.root(
        large.bratu_on_a_line,
        start,
        args=3.0,
        preconditioner=lambda r: calls.append(1) or inverse @ r,
    )
    assert (found.success, len(calls) < 50) == (True, True)
    assert_near(found.x, torchqn.root(large.bratu_on_a_line, start, args=3.0).x, 1e-10)


@pytest.mark.parametrize("shape", [(90, 60), (60, 90)])
def test_a_system_that_is_not_square(shape):
    matrix = torch.randn(shape, dtype=torch.float64)
    found = torchqn.root(lambda x: matrix @ (x - 1), np.zeros(shape[1]), "krylov")
    assert found.success
    assert_near(found.x, matrix.pinverse() @ matrix.sum(dim=1), 1e-10)


def test_the_default_suits_the_size_and_a_named_method_is_obeyed():
    start = torch.zeros(60, 60, dtype=torch.float64)
    assert torchqn.root(large.bratu, start).jac is None
    assert torchqn.root(large.bratu, start[:30, :30], max_memory=2**20).success
    with pytest.raises(MemoryError, match="krylov"):
        torchqn.root(large.bratu, start, "newton", max_memory=2**24)
    loss = large.smoothing(start.flatten())
    assert torchqn.minimize(loss, start.flatten(), max_memory=2**24).success
    with pytest.raises(MemoryError):
        torchqn.minimize(loss, start.flatten(), "bfgs", max_memory=2**24)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton", "history_size": 5}, "history_size"),
        ({"method": "anderson", "history_size": 0}, "history_size"),
        ({"method": "anderson", "j0": "jacobian"}, "identity"),
        ({"method": "anderson", "preconditioner": abs}, "krylov"),
        ({"preconditioner": lambda r: r[:1]}, "returned 1 numbers"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        torchqn.root(torch.sin, [1.0, 2.0], **options)


@every_method
@both_dtypes
def test_the_gradient_through_an_equilibrium(options, dtype):
    weight = (torch.randn(20, 20, dtype=dtype) / 10).requires_grad_()
    inputs = torch.randn(5, 20, dtype=dtype)

    def gradient(**options):
        z = torchqn.root(
            lambda z: (z @ weight + inputs).tanh() - z, 0 * inputs, differentiable=True, **options
        ).x
        return torch.autograd.grad(z.sin().sum(), weight)[0]

    assert_near(gradient(**options), gradient(), 30 * torch.finfo(dtype).eps ** (2 / 3))


def test_a_singular_root_has_no_gradient():
    shift = torch.ones((), dtype=torch.float64, requires_grad=True)
    start = torch.rand(80, dtype=torch.float64)
    found = torchqn.root(lambda x: shift * (x - x.roll(1)), start, "krylov", differentiable=True)
    with pytest.raises(RuntimeError, match="singular"):
        found.x[0].backward()


@both_dtypes
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_newton_cg(dtype, scale, device):
    require_dtype(dtype, device)
    start = torch.zeros(500, dtype=dtype, device=device)
    loss = large.smoothing(start)
    found = torchqn.minimize(lambda x: scale * loss(x), start, "Newton-CG")
    assert (found.success, found.nit < 60) == (True, True)
    assert_near(found.x, torchqn.minimize(loss, start).x, 1e3 * torch.finfo(start.dtype).eps)


@pytest.mark.slow
def test_newton_cg_leaves_a_saddle_and_needs_no_graph():
    found = torchqn.minimize(lambda x: (x**4 - x**2).sum(), [1e-3, -1e-2, 2], "trust-ncg")
    assert_near(found.x.abs(), 0.5**0.5, 1e-9)
    for jac in (None, scipy.optimize.rosen_der):
        assert_near(
            torchqn.minimize(scipy.optimize.rosen, np.zeros(4), "newton-cg", jac=jac).x, 1, 1e-7
        )


@both_dtypes
@pytest.mark.parametrize(
    "options", [{}, {"loss": "huber", "f_scale": 0.1}, {"bounds": (0, 0.6)}], ids=str
)
def test_a_fit_on_products(dtype, options, device):
    require_dtype(dtype, device)
    start = torch.zeros(300, dtype=dtype, device=device)
    data, units = torch.rand(300).to(start), torch.logspace(0, 3, 300).to(start)

    def residuals(x):
        return [(x * units).tanh() - 0.8 * data, 2 * (x * units).diff()]

    expected = torchqn.least_squares(residuals, start, **options)
    found = torchqn.least_squares(residuals, start, max_memory=2**18, **options)
    assert (found.success, found.jac, bool(found.std_errors.isnan().all())) == (True, None, True)
    assert found.cost == pytest.approx(expected.cost, rel=100 * torch.finfo(start.dtype).eps)


def test_a_fit_on_products_needs_all_of_autograd():
    with pytest.raises(MemoryError, match="torch operations"):
        torchqn.least_squares(lambda x: x + x.detach() ** 3 - 1, torch.ones(300), max_memory=2**18)


def test_an_unsolved_linear_system_is_named():
    found = torchqn.root(
        lambda x: x.roll(1) - (torch.arange(200) == 0) * 1.0, np.zeros(200), "krylov"
    )
    assert found.status is Status.SEARCH_FAILED
    assert "preconditioner" in found.message


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("unit", [1e5, 1e3, 1e-5])
def test_fields_in_unlike_units_are_each_solved(options, unit):
    source = torch.ones((), requires_grad=True)

    def fields(x, unit=unit, extra=0.0):
        u, v = x[0], x[1] / unit
        own = large.bratu(u) + 0.001 * (v - source) - extra * u.exp()
        return torch.stack([own, unit * (v + 0.1 * v.roll(1) - 0.2 * u - 1.1)])

    start = torch.zeros(2, 12, 12)
    expected = torchqn.root(fields, start, args=1.0, differentiable=True).x
    found = torchqn.root(fields, start, differentiable=True, **options).x
    assert_near((found / torch.tensor([1, unit])[:, None, None]).detach(), expected.detach(), 1e-4)
    slopes = [torch.autograd.grad(x[0].mean(), source)[0] for x in (found, expected)]
    assert_near(slopes[0] / slopes[1], 1, 1e-3)
    assert not torchqn.root(fields, start, args=(unit, 0.03), max_iter=20, **options).success


@pytest.mark.slow
def test_a_fit_on_products_is_no_success_while_a_flat_direction_holds_a_gain():
    left, right = (torch.linalg.qr(torch.randn(size, 100))[0] for size in (300, 100))
    matrix, data = left * torch.logspace(0, -3, 100) @ right, torch.randn(300)
    found = torchqn.least_squares(lambda x: matrix @ x - data, torch.zeros(100), max_memory=10**5)
    best = matrix.double().pinverse() @ data.double()
    assert found.success
    assert_near(found.x / best.abs().max(), best / best.abs().max(), 1e-3)
