import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchqn
from benchmarks.counting import MemoryTracker
from tests.helpers import assert_near, closure_of, convex, iterates, spd
from torchqn.core.lbfgs import recursive, two_loop

FORMS = ["compact", "two_loop", "recursive"]
ZEROS = torch.zeros(12, dtype=torch.float64)


@pytest.mark.slow
@given(seed=st.integers(0, 999), history=st.sampled_from([1, 2, 5, 9, None]))
def test_the_three_forms_agree(seed, history):
    problem = torchqn.LBFGS, convex(12, seed), ZEROS, 16
    first, *others = (iterates(*problem, form=form, history_size=history) for form in FORMS)
    for other in others:
        assert_near(other, first, 1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("h0", ["identity", 0.05, torch.linspace(0.01, 0.1, 12), spd(12, 5) / 900])
def test_keeping_every_pair_is_dense_bfgs(form, h0):
    problem = convex(12), ZEROS, 18
    limited = iterates(torchqn.LBFGS, *problem, form=form, history_size=None, h0=h0)
    assert_near(limited, iterates(torchqn.BFGS, *problem, h0=h0), 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_no_history_is_gradient_descent(form):
    loss, x = convex(12), ZEROS.clone().requires_grad_()
    options = {"history_size": 0, "h0": "identity", "line_search_fn": None, "lr": 0.005}
    descent = torch.optim.SGD([x], lr=0.005)
    for point in iterates(torchqn.LBFGS, loss, ZEROS, 5, form=form, **options):
        descent.zero_grad()
        descent.step(closure_of(loss, x))
        assert_near(point, x, 1e-14)
    assert torchqn.minimize(convex(12, condition=5), ZEROS, "lbfgs", history_size=0).success


def test_recursion_survives_a_history_beyond_the_recursion_limit():
    hessian, steps = spd(8), torch.randn(3 * sys.getrecursionlimit(), 8, dtype=torch.float64)
    pairs = [(s, hessian @ s, 1 / (s @ hessian @ s)) for s in steps]
    g, h0 = steps[0] + 1, torch.clone
    assert_near(recursive(pairs, h0, g), two_loop(pairs, h0, g), 1e-12)
    assert_near(recursive(pairs, h0, g), torch.linalg.solve(hessian, g), 1e-9)


@pytest.mark.parametrize(("before", "after"), [(8, 3), (3, 8), (3, None)])
def test_history_size_and_form_can_change_in_mid_run(before, after):
    estimates = []
    for first, second in [("compact", "compact"), ("two_loop", "compact"), ("compact", "two_loop")]:
        x = ZEROS.clone().requires_grad_()
        optimizer = torchqn.LBFGS([x], max_iter=7, history_size=before, form=first)
        optimizer.step(closure_of(convex(12), x))
        optimizer.param_groups[0].update(history_size=after, form=second, max_iter=1)
        optimizer.step(closure_of(convex(12), x))
        estimates.append(optimizer.inverse_hessian())
        assert len(optimizer.state_dict()["state"][0]["curvature"]["ys"]) == min(4, after or 4)
    assert_near(torch.stack(estimates), estimates[0], 1e-10)


def test_history_grows_with_the_run_and_stops_at_its_limit():
    x = torch.zeros(300, dtype=torch.float64, requires_grad=True)
    optimizer, closure = torchqn.LBFGS([x], history_size=50), closure_of(convex(300, 0, 1e4), x)

    def rows_held():
        rows = optimizer.state_dict()["state"][0]["curvature"]["rows"]
        return rows.untyped_storage().nbytes() // x.nbytes

    optimizer.solve(closure, max_iter=3)
    assert rows_held() <= 8
    optimizer.solve(closure, max_iter=70)
    assert rows_held() == 100


def test_low_rank_spectrum_is_that_of_the_full_matrix():
    x = ZEROS.clone().requires_grad_()
    optimizer = torchqn.LBFGS([x], history_size=3)
    optimizer.solve(closure_of(convex(12), x), max_iter=6)
    expected = torch.linalg.eigvalsh(optimizer.inverse_hessian())
    assert_near(optimizer.internals.state.ready_curvature.spectrum(), expected, 1e-12)


@pytest.mark.slow
def test_a_large_network_keeps_a_lean_history_and_resumes_with_it():
    """It must take less than torch's default does at the same iteration: two vectors for each."""
    curvatures = torch.logspace(-6, 0, 2**16).view(-1, 1)

    def start():
        # One column makes factors that cost next to nothing, and that never finish the job.
        x = torch.ones(2**16, 1, requires_grad=True)
        optimizer = torchqn.LBFGS([x], h0="kronecker", history_size=48)
        return x, optimizer, closure_of(lambda: (curvatures * x * x).sum())

    x, optimizer, closure = start()
    with MemoryTracker() as tracker:
        assert optimizer.solve(closure, 140).n_iter == 140
    saved = optimizer.state_dict()
    assert len(saved["state"][0]["curvature"]["ys"]) == 30
    assert tracker.peak < (2 * 48 + 7) * x.nbytes

    y, resumed, resumed_closure = start()
    y.detach().copy_(x)
    resumed.load_state_dict(saved)
    assert torch.equal(resumed.solve(resumed_closure, 12).x, optimizer.solve(closure, 12).x)
