"""What each release offered still exists, and what it pickled still opens."""

import dataclasses
import json
import pickle
import re
import subprocess
import sys

import pytest
import torch

import torchqn
from tests.fixtures.record import fixture_loss
from tests.fixtures.record_release import (
    RELEASES,
    fixture_constraints,
    fixture_residuals,
    public_interface,
)
from tests.helpers import assert_near, closure_of

every_release = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda p: p.name)
FITS = sorted(RELEASES.glob("*/LevenbergMarquardt.pickle"))
HELD = sorted(RELEASES.glob("*/AugmentedLagrangian.pickle"))
RUNS = sorted({*RELEASES.glob("*/*.pickle")} - {*RELEASES.glob("*/reports.pickle"), *FITS, *HELD})


def positional(arguments):
    return [name for name, kind, _ in arguments if kind == "POSITIONAL_OR_KEYWORD"]


def defaults(arguments):
    """By name. A class of ours is the same default in whichever private module it stands."""
    return {
        name: default and re.sub(r"torchqn(\.[a-z_]+)+", "torchqn", default)
        for name, kind, default in arguments
        if "VAR" not in kind
    }


@every_release
def test_no_public_name_or_argument_disappears(release):
    then, now = json.loads((release / "interface.json").read_text()), public_interface()
    assert then.keys() <= now.keys()
    for name, old in then.items():
        if old is None:
            continue
        new = now[name]
        assert positional(new)[: len(positional(old))] == positional(old), name
        assert {kind for _, kind, _ in old} <= {kind for _, kind, _ in new}, name
        before, after = defaults(old), defaults(new)
        if name.endswith(".step"):  # a call without the closure was an error, and still is
            before["closure"] = after["closure"]
        assert before.items() <= after.items(), name
        assert None not in [after[added] for added in after.keys() - before.keys()], name


@pytest.mark.parametrize("path", RUNS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_pickled_optimizer_goes_on(path):
    blob, one_iteration_later = pickle.loads(path.read_bytes())
    saved = pickle.loads(blob)
    x, optimizer = saved["x"], saved["optimizer"]
    assert type(optimizer) is getattr(torchqn, path.stem.split("-")[0])
    assert optimizer.state[x]["n_iter"] == 5
    assert_near(optimizer.inverse_hessian(), saved["inverse_hessian"], 1e-12)
    optimizer.solve(closure_of(fixture_loss, x), max_iter=1)
    assert_near(x, one_iteration_later, 1e-7 if "float32" in path.stem else 1e-9)
    assert optimizer.solve(closure_of(fixture_loss, x)).success
    assert_near(x, 1, 1e-7)


@pytest.mark.parametrize("path", FITS, ids=lambda path: path.parent.name)
@pytest.mark.parametrize("kept_as", ["optimizer", "checkpoint"])
def test_levenberg_marquardt_goes_on(path, kept_as):
    saved = pickle.loads(pickle.loads(path.read_bytes())[0])
    x, optimizer = saved["x"], saved["optimizer"]
    if kept_as == "checkpoint":
        optimizer = torchqn.LevenbergMarquardt([x])
        optimizer.load_state_dict(saved["checkpoint"])
    assert optimizer.state[x]["n_iter"] == 2
    # Its next step is today's method's, from all that the release had saved.
    (state,), (group,) = saved["checkpoint"]["state"].values(), saved["checkpoint"]["param_groups"]
    assert all(optimizer.state[x][name] == state[name] for name in ("damping", "func_evals"))
    assert all(optimizer.param_groups[0][name] == group[name] for name in group.keys() - {"params"})
    assert optimizer.solve(lambda: fixture_residuals(x)).success
    assert_near(x, 1, 1e-7)


@pytest.mark.parametrize("path", HELD, ids=lambda path: path.parent.name)
@pytest.mark.parametrize("kept_as", ["optimizer", "checkpoint"])
def test_the_augmented_lagrangian_goes_on(path, kept_as):
    blob, one_iteration_later = pickle.loads(path.read_bytes())
    saved = pickle.loads(blob)
    x, optimizer = saved["x"], saved["optimizer"]
    if kept_as == "checkpoint":
        optimizer = torchqn.AugmentedLagrangian([x])
        optimizer.load_state_dict(saved["checkpoint"])
    assert saved["constraint"] == torchqn.Constraint(torch.sum, 3, 3)
    optimizer.solve(lambda: fixture_constraints(x), max_iter=1)
    assert_near(x, one_iteration_later, 1e-9)
    assert optimizer.solve(lambda: fixture_constraints(x)).success
    assert_near(x.sum(), 3, 1e-12)


@every_release
def test_pickled_reports_open_whole(release):
    saved = pickle.loads((release / "reports.pickle").read_bytes())
    assert all(status is torchqn.Status[name] for name, status in saved["statuses"].items())
    assert all(item is getattr(torchqn, name) for name, item in saved["names"].items())
    for report, fields in saved["reports"]:
        assert type(report) is getattr(torchqn, type(report).__name__)
        assert repr(dataclasses.asdict(report)) == repr(fields)


@pytest.mark.slow
@every_release
def test_pickles_open_before_torchqn_is_imported(release):
    program = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    command = [sys.executable, "-c", program, release / "reports.pickle"]
    assert subprocess.run(command, cwd=RELEASES.parents[2]).returncode == 0


@every_release
def test_classes_that_a_program_allows_load_with_weights_only(release):
    public = [getattr(torchqn, name) for name in torchqn.__all__]
    with torch.serialization.safe_globals(public):
        classes = torch.load(release / "classes.pt", weights_only=True)
    assert all(item is getattr(torchqn, name) for name, item in classes.items())
