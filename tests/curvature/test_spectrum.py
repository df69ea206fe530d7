"""The spectrum of an H that is held as a change to a factored H₀."""

from functools import partial

import pytest
import torch

import torchqn
from benchmarks.counting import MemoryTracker
from benchmarks.problems.networks import perceptron
from tests.helpers import closure_of

CASES = {
    "LBFGS": (torchqn.LBFGS, 21),
    "LBFGS-no-pairs": (partial(torchqn.LBFGS, history_size=0), 21),
    "primer": (torchqn.BFGS, 21),
    "reduced": (partial(torchqn.SSBroyden, history_size=24), 110),
}


def trained(case, width):
    make, iterations = CASES[case]
    model = perceptron(2, width, width, 1).double()
    inputs = torch.randn(100, 2, dtype=torch.float64)
    targets = inputs.sin().prod(dim=1, keepdim=True)
    optimizer = make(model.parameters(), h0="kronecker")
    optimizer.solve(closure_of(lambda: (model(inputs) - targets).square().mean()), iterations)
    return optimizer


@pytest.mark.parametrize(("case", "width"), [*((case, 8) for case in CASES), ("LBFGS", 2)])
def test_it_is_that_of_h_relative_to_the_factors(case, width):
    optimizer = trained(case, width)
    curvature = optimizer.internals.state.ready_curvature
    h = optimizer.inverse_hessian()
    identity = torch.eye(len(h), dtype=h.dtype)
    if curvature.kronecker is None:
        p = curvature._method._metric.shape_times(identity)
    else:
        p = curvature.kronecker.factors.times(identity)
    expected = torch.linalg.eigvals(torch.linalg.solve(p, h)).real.sort().values
    torch.testing.assert_close(curvature.spectrum(), expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("case", ["LBFGS", "reduced"])
def test_it_takes_about_the_memory_that_it_asks_for_and_no_whole_matrix(case):
    curvature = trained(case, 80).internals.state.ready_curvature
    with MemoryTracker() as tracker:
        n = len(curvature.spectrum())
    numbers = tracker.peak / torch.float64.itemsize
    assert n == 6801
    assert numbers <= 1.3 * curvature.spectrum_numbers() < n * n / 40
