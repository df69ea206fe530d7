"""Certified values. These tests need the reference data, which only CI insists on."""

import os

import pytest
import scipy.io
import torch

import torchqn
from benchmarks.problems import nist
from examples.burgers_pinn import cole_hopf
from tests.helpers import assert_near

pytestmark = pytest.mark.skipif(
    not (nist.DATA.is_dir() or os.environ.get("CI")), reason="no reference data; set TORCHQN_DATA"
)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "ssbfgs"])
def test_nist_at_the_defaults(method):
    cases = nist.load_cases()
    results = [torchqn.minimize(case.loss, case.x0, method, max_iter=3000) for case in cases]
    assert len(cases) == 36
    assert [c.name for c, r in zip(cases, results, strict=True) if not c.is_solved(r.x)] == []


def test_the_example_s_cole_hopf_solution_matches_published_data():
    data = scipy.io.loadmat(nist.DATA / "pinn" / "burgers_shock.mat")
    x, t = torch.meshgrid(*(torch.tensor(data[k][:, 0]) for k in "xt"), indexing="ij")
    assert_near(cole_hopf(t, x), data["usol"], 1e-9)
