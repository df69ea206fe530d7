"""Calls written for SciPy give SciPy's answers."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from scipy.optimize import rosen, rosen_der

import torchqn
from torchqn.scipy_compat.options import TRANSLATIONS

T = np.linspace(0, 5, 20)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.02, 20)


def decay(t, a, k):
    return a * np.exp(-k * t)


def slopes(t, a, k):
    return np.stack([decay(t, 1, k), -t * decay(t, a, k)], axis=1)


def misfit(p, y=Y):
    return decay(T, *p) - y


def both(name, *arguments, **options):
    ours, theirs = (getattr(lib, name)(*arguments, **options) for lib in (torchqn, scipy.optimize))
    assert ours.success
    assert np.allclose(ours.x, theirs.x, atol=1e-4)
    return ours, theirs


@pytest.mark.parametrize(
    "options",
    [
        {"jac": rosen_der, "hess": None, "tol": 1e-9, "options": {"gtol": 1e-8, "disp": False}},
        {"method": None, "jac": "3-point", "options": {"maxiter": 500, "eps": 1e-8}},
        {
            "method": "L-BFGS-B",
            "bounds": [(None, 0.5), (0, 1), (0.2, None)],
            "options": {"maxcor": 5},
        },
        {"method": "L-BFGS-B", "bounds": np.array([[0, 0.5]] * 3), "options": {"ftol": 1e-14}},
    ],
)
def test_minimize(options):
    both("minimize", rosen, np.zeros(3), **options)


@pytest.mark.parametrize("start", [np.zeros(3), torch.zeros(3, dtype=torch.float64)])
def test_a_gradient_that_comes_with_the_loss_costs_no_more_calls(start):
    calls = []

    def energy(x):
        calls.append(1)
        return rosen(np.asarray(x)), rosen_der(np.asarray(x))

    found = torchqn.minimize(energy, start, jac=True)
    assert np.allclose(found.x, 1)
    assert len(calls) == found.nfev < 100
    assert found.jac is found.grad is found["jac"]


def test_scipys_order_of_arguments():
    both("minimize", lambda x, c: rosen(x - c), [0, 0], (0.5,), "BFGS")
    both("root", lambda x, c: x**3 - c, [1.0], (8,))
    both("least_squares", misfit, [1, 1], "2-point", ([0, 0], [2.5, 9]))


@pytest.mark.parametrize(
    "pairs", [[(0, 0.5), (0.3, 1)], ((0, 0.5), (0.3, None)), [[0, 0.5], [0.3, 1]]]
)
def test_two_pairs(pairs):
    both("minimize", rosen, [0.1, 0.4], method="L-BFGS-B", bounds=pairs)


def test_two_sides_of_two():
    sides = np.array([0, 0.3]), np.array([0.5, 1])
    assert torchqn.minimize(rosen, [0.1, 0.4], bounds=sides).x.tolist() == pytest.approx([0.5, 0.3])
    with pytest.warns(RuntimeWarning, match="read as a pair"):
        torchqn.minimize(rosen, [0.1, 0.4], bounds=([0, 0.3], [0.5, 1]))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lm", "x_scale": "jac", "xtol": 1e-12, "verbose": 0},
        {"ftol": 1e-12, "gtol": 1e-12, "max_nfev": 100, "diff_step": [1e-6, 1e-5]},
        {"kwargs": {"y": 2 * Y}, "jac": lambda p, y: slopes(T, *p)},
        {"loss": "soft_l1", "f_scale": 0.02, "jac": lambda p: slopes(T, *p)},
    ],
)
def test_least_squares(options):
    ours, theirs = both("least_squares", misfit, [1, 1], **options)
    assert np.allclose(pickle.loads(pickle.dumps(ours)).jac, theirs.jac, atol=1e-3)


@pytest.mark.parametrize(
    "form", [np.asarray, np.ndarray.tolist, scipy.sparse.csr_array, torch.tensor]
)
def test_a_jacobian_spares_the_differences(form):
    found = torchqn.least_squares(misfit, [1, 1], lambda p: form(slopes(T, *p)))
    joint = torchqn.least_squares(lambda p: (misfit(p), form(slopes(T, *p))), [1, 1], True)
    plain = torchqn.least_squares(misfit, [1, 1])
    assert np.allclose(found.x, plain.x)
    assert np.allclose(joint.std_errors, plain.std_errors)
    assert max(found.nfev, joint.nfev) < plain.nfev / 2


def test_a_wrong_jacobian_is_named():
    with pytest.warns(RuntimeWarning, match=r"jac disagrees.*\[1\]"):
        found = torchqn.least_squares(misfit, [1, 1], lambda p: slopes(T, *p) * [1, -1])
    assert np.allclose(found.x, scipy.optimize.least_squares(misfit, [1, 1]).x)
    with pytest.raises(ValueError, match=r"shape \(20, 2\)"):
        torchqn.least_squares(misfit, [1, 1], lambda p: slopes(T, *p).T)
    assert not torchqn.minimize(rosen, [0, 0], jac=lambda x: rosen_der(x) + 1).success


@pytest.mark.parametrize("sigma", [None, 1 + T, np.diag(1 + T) + 0.5])
def test_curve_fit_with_a_jacobian(sigma):
    ours, theirs = (
        lib.curve_fit(decay, T, Y, sigma=sigma, jac=slopes) for lib in (torchqn, scipy.optimize)
    )
    assert all(np.allclose(*pair, rtol=1e-5, atol=0) for pair in zip(ours, theirs, strict=True))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "hybr", "tol": 1e-12, "options": {"maxfev": 0, "xtol": 1e-10, "eps": 1e-14}},
        {"method": "lm", "jac": lambda x: [[3 * x[0] ** 2, 1], [-1, 1]]},
        {"method": "broyden1", "options": {"fatol": 1e-9, "maxiter": 200}},
    ],
)
def test_root(options):
    both("root", lambda x: [x[0] ** 3 + x[1] - 10, x[1] - x[0]], [1.8, 1.8], **options)


def test_limits_and_tolerances_take_effect():
    assert torchqn.minimize(rosen, [0, 0], options={"maxiter": 3}).nit == 3
    assert torchqn.minimize(rosen, [0, 0], tol=0.1).nit < torchqn.minimize(rosen, [0, 0]).nit
    assert torchqn.least_squares(misfit, [1, 1], max_nfev=1).x.tolist() == [1, 1]
    loose, full = (torchqn.least_squares(misfit, [1, 1], ftol=ftol) for ftol in (0.1, None))
    assert loose.nit < full.nit
    with pytest.raises(TypeError, match="both set max_iter"):
        torchqn.minimize(rosen, [0, 0], max_iter=3, options={"maxiter": 5})
    with pytest.raises(TypeError, match=r"no option 'return_all'.*callback"):
        torchqn.minimize(rosen, [0, 0], options={"return_all": True})


def test_damping_does_not_pass_for_a_small_gain():
    years = 2000 + T
    found = torchqn.least_squares(lambda p: np.polyval(p, years) - Y, [0, 0, 0], ftol=1e-3)
    assert found.cost == pytest.approx(np.polyfit(T, Y, 2, full=True)[1][0] / 2, rel=1e-2)


def test_the_manual_lists_every_argument():
    page = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"`(\w+)`", page.partition("### SciPy's arguments")[2]))
    assert all(table.keys() <= listed for table in TRANSLATIONS.values())


@pytest.mark.parametrize("method", ["SLSQP", "BFGS", None])
def test_a_constant_does_not_meet_ftol(method):
    given = (
        {"constraints": {"type": "ineq", "fun": lambda x: 4 - x @ x}} if method != "BFGS" else {}
    )
    found = torchqn.minimize(lambda x: 1e5 + rosen(x), [-1.2, 1], method, ftol=1e-6, **given)
    assert found.success
    assert found.fun - 1e5 < 1e-4


def test_small_residuals_do_not_meet_minpacks_gtol():
    both("least_squares", lambda p: 1e-9 * misfit(p), [1, 1], method="lm", gtol=1e-8)


def test_gtol_holds_in_the_norm_that_is_asked_for():
    found = torchqn.minimize(rosen, np.zeros(9), jac=rosen_der, options={"gtol": 0.1, "norm": 1})
    assert found.jac.abs().sum() <= 0.1


@pytest.mark.parametrize("method", [None, "lbfgs"])
@pytest.mark.parametrize("constraints", [(), {"type": "eq", "fun": lambda x: x[0] - 0.5}])
def test_a_callback_gets_the_loss_itself(method, constraints):
    seen = []

    def by_name(intermediate_result):
        seen.append((intermediate_result.x, intermediate_result["fun"]))

    for callback in (by_name, lambda x, state: seen.append((x, state.fun))):
        seen.clear()
        found = torchqn.minimize(rosen, [0, 0], method, constraints=constraints, callback=callback)
        assert len(seen) == found.nit
        assert all(fun == pytest.approx(rosen(x), abs=1e-14) for x, fun in seen)


def test_callbacks_of_fits_and_roots():
    errors = []

    def of_fit(intermediate_result):
        errors.append(intermediate_result.cost - np.sum(misfit(intermediate_result.x) ** 2) / 2)

    torchqn.least_squares(misfit, [1, 1], callback=of_fit)
    torchqn.root(np.cos, [1.0], callback=lambda x, f: errors.append(f[0] - np.cos(x[0])))
    assert len(errors) > 5
    assert np.allclose(errors, 0)


def test_a_function_for_loss():
    def cauchy(z):
        return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])

    given, _ = both("least_squares", misfit, [1, 1], loss=cauchy, f_scale=0.05)
    named = torchqn.least_squares(misfit, [1, 1], loss="cauchy", f_scale=0.05)
    assert np.allclose(given.std_errors, named.std_errors)


def test_other_valid_calls():
    both("least_squares", lambda p, t, y: decay(t, *p) - y, [1, 1], args=[T, Y])
    both("least_squares", misfit, np.ones(2, ">f8"), "2-point", (0, 9), "trf", 1e-12)
    both("minimize", rosen, [0, 0], (), "L-BFGS-B", rosen_der, None, None, [(0, 0.5), (0, 1)])
    both("minimize", rosen, [0, 0], constraints={"type": "ineq", "fun": _in_disc, "name": "disc"})
    by_columns = {"jac": lambda x: [[3 * x[0] ** 2, -1], [1, 1]], "options": {"col_deriv": True}}
    both("root", lambda x: [x[0] ** 3 + x[1] - 10, x[1] - x[0]], [1.8, 1.8], **by_columns)
    ours, theirs = (
        lib.curve_fit(lambda t, a: a * t, T, 2.0)[0] for lib in (torchqn, scipy.optimize)
    )
    assert np.allclose(ours, theirs)


def test_the_fields_of_scipys_results():
    ours, theirs = both("least_squares", misfit, [1, 1], bounds=([0, 0.9], [9, 9]))
    assert ours.active_mask.tolist() == theirs.active_mask.tolist() == [0, -1]
    assert ours.optimality < 1e-6
    assert ours.nit <= ours.njev <= ours.nfev
    assert "njev" in ours
    assert ours.get("hess_inv") is None
    with pytest.raises(AttributeError, match="hessian"):
        _ = ours.hess_inv


def test_the_multipliers_have_the_opposite_sign_to_slsqps():
    ours, theirs = both("minimize", rosen, [0, 0], constraints={"type": "ineq", "fun": _in_disc})
    assert np.allclose(-ours.multipliers[0], getattr(theirs, "multipliers", 0.1215), rtol=0.01)
    assert ours.optimality < 1e-6


def _in_disc(x):
    return 1 - np.sum(x**2)


def test_a_jacobian_for_complex_data():
    calls = []

    def spiral(t, a, k):
        return a * np.exp(1j * k * t)

    def derivatives(t, a, k):
        calls.append(1)
        return np.stack([spiral(t, 1, k), 1j * t * spiral(t, a, k)], axis=1)

    found, _ = torchqn.curve_fit(spiral, T, spiral(T, 2, 0.7), [1, 0.6], jac=derivatives)
    assert np.allclose(found, [2, 0.7])
    assert len(calls) > 2


def test_errors_name_the_cure():
    with pytest.raises(TypeError, match="curve_fit_batch"):
        torchqn.curve_fit(decay, T, Y, np.ones((8, 2)))
    with pytest.raises(ValueError, match=r"nearest.*'lbfgs'"):
        torchqn.minimize(rosen, [0, 0], method="CG")
    found = torchqn.root(lambda x: x.cos() - x, torch.zeros(10), "anderson", history_size=10**6)
    assert found.success
