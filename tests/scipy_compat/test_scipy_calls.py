"""The less usual forms of SciPy's arguments, and those that we could read in two ways."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import NonlinearConstraint, OptimizeWarning, rosen, rosen_der

import torchqn
from torchqn import Status

MATRIX = np.array([[1.0, 2.0], [3.0, 5.0]])
RIGHT_SIDE = np.array([1.0, 2.0])  # of the solution (−1, 1)


def cubic(x):
    return x**3 - 8


def line(t, a, b):
    return a * t + b


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda p, a, b: a * p - b, [2, 6]),
        (lambda p, a, b: a * p - b, np.array([2, 6])),
        (lambda p, a, b: p - a - b, range(1, 3)),
        (lambda p, *ab: ab[0] * p - ab[1], [2, 6]),
        (lambda p, data: p - data["y"], [{"y": 3.0}]),
        (lambda p, y: p - y, [np.array([2.0, 4.0])]),
        (lambda p, ys: p - ys[0], [3.0]),
        (lambda p, ys: torch.stack([p[0] - y for y in ys[0].split(1)]), [torch.tensor([2.0, 4])]),
        (lambda p, ab, c=0: ab[0] * p - ab[1] - c, [2, 6]),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_sequence_of_arguments_is_read_as_the_function_needs_it(fun, args):
    assert torchqn.least_squares(fun, [1.0], args=args).x.item() == pytest.approx(3)


def test_a_list_that_works_both_ways_is_passed_whole_with_a_warning():
    calls = []

    def misfit(p, y):
        calls.append(1)
        return p - y[0]

    with pytest.warns(RuntimeWarning, match=r"tuple\(args\)"):
        found = torchqn.least_squares(misfit, [1.0], args=[np.array([5.0, 7.0])])
    assert found.x.item() == pytest.approx(6)
    assert found.nfev == len(calls)


def test_the_arguments_are_tried_within_the_bounds():
    lowest = []

    def misfit(p, y):
        lowest.append(p.min().item())
        return p - y["y"]

    found = torchqn.least_squares(misfit, [-1.0], bounds=(0, 9), args=[{"y": 3.0}])
    assert found.x.item() == pytest.approx(3)
    assert min(lowest) >= 0


def test_an_array_of_arguments_for_a_constraint():
    limit = {"type": "ineq", "fun": lambda x, a, b: a * x[0] - b, "args": np.array([2.0, 6.0])}
    assert torchqn.minimize(lambda x: x @ x, [9.0], constraints=limit).x.item() == pytest.approx(3)


@pytest.mark.parametrize("jac", [None, lambda x: MATRIX])
@pytest.mark.parametrize("shape", [(2, 1), (1, 2)])
@pytest.mark.parametrize("method", [None, "hybr", "lm"])
def test_a_root_function_that_needs_a_flat_start_gets_one(method, shape, jac):
    found = torchqn.root(lambda x: MATRIX @ x - RIGHT_SIDE, np.ones(shape), method, jac=jac)
    assert found.success
    assert found.x.tolist() == pytest.approx([-1, 1])


@pytest.mark.parametrize("right_side", [RIGHT_SIDE[:, None], np.eye(2)])
def test_a_root_function_of_a_matrix_keeps_it(right_side):
    found = torchqn.root(lambda x: MATRIX @ x - right_side, np.ones(right_side.shape), "hybr")
    assert found.x.shape == right_side.shape
    assert np.allclose(found.x, np.linalg.solve(MATRIX, right_side))


@pytest.mark.parametrize(("limit", "iterations"), [(2.5, 3), (np.float32(2), 2), (-1, 0)])
def test_a_limit_is_any_real_number(limit, iterations):
    found = torchqn.minimize(rosen, [-1.2, 1], options={"maxiter": limit})
    assert (found.status, found.nit) == (Status.MAX_ITER, iterations)


def test_an_infinite_limit_is_none():
    for jac in (None, rosen_der):
        found = torchqn.minimize(rosen, [0, 0], jac=jac, maxiter=math.inf, maxfun=math.inf)
        assert np.allclose(found.x, 1)
    assert np.allclose(torchqn.least_squares(cubic, [1.0], max_nfev=math.inf).x, 2)
    assert np.allclose(torchqn.root(cubic, [1.0], "anderson", maxiter=math.inf).x, 2)
    assert np.allclose(torchqn.curve_fit(line, [0, 1, 2], [1, 3, 5], maxfev=math.inf)[0], [2, 1])


@pytest.mark.parametrize(("method", "x"), [("lm", 2), ("broyden1", 1), (None, 1)])
def test_only_minpack_takes_no_iterations_for_its_default(method, x):
    assert torchqn.root(cubic, [1.0], method, options={"maxiter": 0}).x.item() == pytest.approx(x)


@pytest.mark.parametrize("name", ["tol", "ftol", "xtol", "xatol"])
def test_fatol_does_not_end_a_run_that_has_another_tolerance(name):
    found = torchqn.root(cubic, [1.0], "broyden1", fatol=1.0, **{name: 1e-12})
    assert found.x.item() == pytest.approx(2, abs=1e-12)
    rounded = torchqn.root(lambda x: x**2 + 1e-3, [1.0], "broyden1", fatol=0.1, **{name: 1.0})
    assert rounded.success


def test_a_large_variable_with_a_bound_does_not_meet_gtol():
    found = torchqn.least_squares(lambda p: p / 1e9 - 3, [5e9], bounds=(0, math.inf), gtol=1e-8)
    assert found.x.item() == pytest.approx(3e9)


def test_both_steps_for_differences():
    for jac, unused in ((None, "finite_diff_rel_step"), ("3-point", "eps")):
        steps = {"eps": 1e-7, "finite_diff_rel_step": 1e-7, unused: 10.0}
        assert np.allclose(torchqn.minimize(rosen, [0, 0], jac=jac, options=steps).x, 1)


@pytest.mark.parametrize("jac", [None, 0, lambda x: 2 * (x - 3)])
def test_a_loss_in_a_list(jac):
    found = torchqn.minimize(lambda x: [(x[0] - 3) ** 2], [0.0], jac=jac)
    assert found.x.item() == pytest.approx(3)


def test_numbers_of_other_types():
    found = torchqn.minimize(rosen, np.zeros(2, np.longdouble), tol=np.array(1e-9))
    assert np.allclose(found.x, 1)
    assert np.allclose(torchqn.root(lambda x: (cubic(x), 3 * x**2), [1.0], jac=1).x, 2)


def test_curve_fit_passes_over_a_jac_that_is_no_function():
    assert np.allclose(torchqn.curve_fit(line, [0, 1, 2], [1, 3, 5], jac="auto")[0], [2, 1])


@pytest.mark.parametrize("category", [OptimizeWarning, RuntimeWarning])
def test_a_filter_finds_an_undetermined_fit(category):
    with warnings.catch_warnings():
        warnings.simplefilter("error", category)
        with pytest.raises(category, match="do not determine"):
            torchqn.curve_fit(lambda t, a, b: a * t, [0, 1, 2], [0, 2, 4.1])


def test_a_result_reads_as_a_dict():
    found = torchqn.minimize(rosen, [0, 0])
    assert dict(found.items())["nit"] == found.n_iter
    assert dict(zip(found, found.values(), strict=True))["x"] is found.x


def test_a_refusal_names_the_method_before_its_options():
    with pytest.raises(ValueError, match=r"nearest.*'newton'"):
        torchqn.minimize(rosen, [0, 0], "dogleg", options={"return_all": True})
    with pytest.raises(ValueError, match=r"nearest.*'anderson'"):
        torchqn.root(cubic, [1.0], "df-sane", options={"sigma_0": 1.0})
    with pytest.raises(ValueError, match="with constraints, 'SLSQP'"):
        torchqn.minimize(rosen, [0, 0], "COBYLA")
    with pytest.raises(ValueError, match="of your own directly"):
        torchqn.minimize(rosen, [0, 0], method=lambda fun, x0, **options: None)
    kept = NonlinearConstraint(np.sum, 0, 1, keep_feasible=True)
    with pytest.raises(ValueError, match=r"keep_feasible.*Leave it out"):
        torchqn.minimize(rosen, [0, 0], constraints=kept)
