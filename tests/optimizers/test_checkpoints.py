import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor
from torch.utils._pytree import tree_map_only

import torchqn
from tests.fixtures.record import (
    as_layers,
    fixture_loss,
    flat_layers_loss,
    layers_loss,
    step_on_draws,
)
from tests.fixtures.record_release import RELEASES
from tests.helpers import (
    OPTIMIZERS,
    assert_near,
    closure_of,
    convex,
    every_kind,
    every_optimizer,
    optimizers,
    parameter,
    rosenbrock,
)

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("v*/*.pt"))


def through_a_file(state, **options):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True, **options)


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 1, 4])
def test_a_resumed_run_is_the_unbroken_one(make, dtype, stop):
    # With 200 variables updates are deferred in sixes, so these stops fall between folds.
    n = 6 if make is torchqn.Newton else 200
    short = {"history_size": 3} if getattr(make, "func", make) is torchqn.LBFGS else {}
    loss, ends = convex(n), []
    for broken in (False, True):
        x = torch.zeros(n, dtype=dtype, requires_grad=True)
        optimizer = make([x], max_iter=1, **short)
        for step in range(7):
            if broken and step == stop:
                saved, x = through_a_file(optimizer.state_dict()), copy.deepcopy(x)
                optimizer = make([x], lr=0.1)
                optimizer.load_state_dict(saved)
            optimizer.step(
                closure_of(lambda x=x: loss(x.to(torch.promote_types(dtype, torch.float))))
            )
        ends.append((x.tolist(), optimizer.inverse_hessian().tolist(), optimizer.state[x]))
    assert ends[0] == ends[1]


@every_kind
def test_a_snapshot_is_not_changed_by_later_steps_nor_changes_them(make):
    loss, x, twin = convex(8), parameter(*[0] * 8), parameter(*[0] * 8)
    optimizer, undisturbed = make([x], max_iter=3), make([twin], max_iter=3)
    optimizer.step(closure_of(loss, x))
    snapshot, start = optimizer.state_dict(), x.detach().clone()
    for _ in range(2):
        undisturbed.step(closure_of(loss, twin))
    for _ in range(3):
        optimizer.step(closure_of(loss, x))
        assert torch.equal(x, twin)
        x.data.copy_(start)
        optimizer.load_state_dict(snapshot)


@every_kind
@pytest.mark.parametrize("view", [lambda t: t.detach().cpu(), Tensor.numpy, lambda t: t[None]])
def test_nor_is_a_view_that_outlives_the_snapshot(make, view):
    x = parameter(*[0] * 8)
    optimizer = make([x], max_iter=25, **({"history_size": 3} if make is torchqn.LBFGS else {}))
    optimizer.step(closure_of(rosenbrock, x))
    kept = tree_map_only(Tensor, view, optimizer.state_dict())
    before = str(kept)
    optimizer.step(closure_of(rosenbrock, x))
    assert str(kept) == before


def test_a_snapshot_that_is_dropped_costs_no_copy():
    x = parameter(*[0] * 8)
    optimizer = torchqn.BFGS([x], max_iter=2)
    optimizer.step(closure_of(rosenbrock, x))
    curvature = optimizer.internals.state.curvature
    optimizer.state_dict()
    optimizer.step(closure_of(rosenbrock, x))
    assert optimizer.internals.state.curvature is curvature


@every_optimizer
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))])
def test_copies_carry_on_alike(make, clone):
    x = parameter(-1.2, 1)
    optimizer = make([x], max_iter=4)
    optimizer.register_iteration_hook(lambda *_: None)
    optimizer.step(closure_of(rosenbrock, x))
    twin, other = clone((x, optimizer))
    optimizer.step(closure_of(rosenbrock, x))
    other.step(closure_of(rosenbrock, twin))
    assert torch.equal(x, twin)


@every_kind
def test_a_checkpoint_moves_between_devices_and_dtypes(make, device):
    x = parameter(-1.2, 1)
    optimizer = make([x], max_iter=5, **({"bounds": (-2, 3)} if make is torchqn.LBFGS else {}))
    optimizer.step(closure_of(rosenbrock, x))
    moved = x.detach().float().to(device).requires_grad_()
    other = make([moved])
    other.load_state_dict(through_a_file(optimizer.state_dict(), map_location="cpu"))
    assert_near(other.inverse_hessian(), optimizer.inverse_hessian(), 1e-4)
    assert other.solve(closure_of(rosenbrock, moved)).success


@pytest.mark.parametrize("form", ["compact", "two_loop"])
def test_a_checkpoint_of_torch_s_lbfgs_keeps_its_history(form):
    loss, frozen, x = convex(8), torch.ones(3, dtype=torch.float64), parameter(*[0] * 8)
    peer = torch.optim.LBFGS([frozen, x], max_iter=7, history_size=4, line_search_fn="strong_wolfe")
    peer.step(lambda: peer.zero_grad() or closure_of(loss, x)())
    theirs, optimizer = peer.state[frozen], torchqn.LBFGS([frozen, x], form=form)
    optimizer.load_state_dict(through_a_file(peer.state_dict()))
    shown = "n_iter", "func_evals", "prev_loss"
    assert optimizer.state[frozen] == {key: theirs[key] for key in shown}
    assert optimizer.param_groups[0]["history_size"] == 4
    assert_near(-optimizer.inverse_hessian() @ theirs["prev_flat_grad"][3:], theirs["d"][3:], 1e-12)
    for _ in range(10):
        optimizer.step(closure_of(loss, x))
    assert_near(x, 1, 1e-4)


def trained(make, n=2):
    x = parameter(*[-1.0] * n)
    optimizer = make([x])
    optimizer.step(closure_of(rosenbrock, x))
    return optimizer.state_dict()


def edited(state, **changes):
    return {**state, "state": {0: {**state["state"][0], **changes}}}


@optimizers("BFGS", "LBFGS")
@pytest.mark.parametrize(
    ("checkpoint", "message"),
    [
        (lambda make: trained(make, n=3), "other sizes"),
        (lambda make: trained(torchqn.DFP), "saved by DFP"),
        (lambda make: trained(torch.optim.Adam), "not saved by torchqn"),
        (lambda make: edited(trained(make), format_version=99), "version 99.*Upgrade"),
        (lambda make: edited(trained(make), curvature={}), "damaged"),
        (lambda make: make([parameter(1), parameter(2)]).state_dict(), "groups of sizes"),
        (lambda make: torch.nn.Linear(1, 1).state_dict(), "not an optimizer's"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_changes_nothing(make, checkpoint, message):
    x = parameter(-1.2, 1)
    optimizer = make([x], max_iter=4)
    optimizer.step(closure_of(rosenbrock, x))
    before = optimizer.inverse_hessian()
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(checkpoint(make))
    assert torch.equal(optimizer.inverse_hessian(), before)
    assert optimizer.state[x]["n_iter"] == optimizer.param_groups[0]["max_iter"] == 4


def test_a_point_that_format_1_called_converged_is_judged_again():
    saved = torch.load(FIXTURES[0].parents[1] / "v1" / "BFGS.pt", weights_only=True)
    x, monitor = saved["x"].requires_grad_(), saved["optimizer"]["state"][0]["monitor"]
    loss = closure_of(fixture_loss, x)()
    monitor.update(settled=True, loss=loss.item(), g_max=x.grad.abs().max().item())
    optimizer = torchqn.BFGS([x])
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.solve(closure_of(fixture_loss, x)).success
    assert_near(x, 1, 1e-7)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES[0].parents[1].glob("v*/factors/*.pt")), ids=lambda path: path.stem
)
def test_checkpoints_with_kronecker_factors_open_whole(path):
    saved = torch.load(path, weights_only=True)
    optimizer = getattr(torchqn, saved["method"])(layers := as_layers(saved["x"]))
    optimizer.load_state_dict(saved["optimizer"])
    assert_near(optimizer.inverse_hessian(), saved["h"], 1e-9 * saved["h"].max())
    assert optimizer.solve(closure_of(layers_loss, layers)).success
    assert_near(saved["x"], 1, 1e-6)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES[0].parents[1].glob("v*/averaging/*.pt")), ids=lambda path: path.stem
)
def test_checkpoints_of_averaged_steps_open_whole(path):
    saved = torch.load(path, weights_only=True)
    layers = as_layers(saved["x"])
    optimizer = torchqn.LBFGS(layers)
    optimizer.load_state_dict(saved["optimizer"])
    before = saved["optimizer"]["state"][0]["averaging"]
    after = optimizer.state_dict()["state"][0]["averaging"]
    assert after["pace"].items() >= before["pace"].items()
    assert torch.equal(after["offset"], before["offset"])
    assert torch.equal(after["kronecker"]["numbers"], before["kronecker"]["numbers"])
    step_on_draws(optimizer, layers, range(40, 400))
    assert_near(saved["x"], 1, 0.4)  # one draw's centre is out by 2 in its worst entry


@pytest.mark.parametrize(
    "path", sorted(FIXTURES[0].parents[1].glob("v*/long_run/*.pt")), ids=lambda path: path.stem
)
def test_checkpoints_of_a_self_scaled_run_open_whole(path):
    saved = torch.load(path, weights_only=True)
    layers = as_layers(saved["x"])
    optimizer = torchqn.LBFGS(layers)
    optimizer.load_state_dict(saved["optimizer"])
    assert "self_scaled" in optimizer.state_dict()["state"][0]["curvature"]
    torch.testing.assert_close(optimizer.inverse_hessian(), saved["h"], rtol=1e-6, atol=1e-6)
    assert optimizer.solve(closure_of(flat_layers_loss, layers)).success
    assert_near(saved["x"], 1, 1e-4)


def test_every_released_kind_has_a_fixture():
    released = {path.stem for path in RELEASES.glob("*/*.pickle")} & OPTIMIZERS.keys()
    assert {path.stem for path in FIXTURES} >= released


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_checkpoints_of_every_format_open_whole(path):
    saved = torch.load(path, weights_only=True)
    x = saved["x"].requires_grad_()
    optimizer = getattr(torchqn, saved["method"])([x])
    optimizer.load_state_dict(saved["optimizer"])
    assert optimizer.state[x]["n_iter"] == 5
    assert_near(optimizer.inverse_hessian() @ saved["probe"], saved["product"], 1e-9)
    assert optimizer.solve(closure_of(fixture_loss, x)).success
    assert_near(x, 1, 1e-7)


@every_kind
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("steps_before", [0, 2])
def test_torch_s_distributed_checkpoint_takes_the_optimizer_itself(make, steps_before, tmp_path):
    x, y = parameter(-1.2, 1), parameter(2, 3)
    saved, loaded = make([x], max_iter=5), make([y], max_iter=1)
    saved.step(closure_of(rosenbrock, x))
    for _ in range(steps_before):
        loaded.step(closure_of(rosenbrock, y))
    dcp.save({"optimizer": saved}, checkpoint_id=tmp_path)
    dcp.load({"optimizer": loaded}, checkpoint_id=tmp_path)
    assert loaded.state[y] == saved.state[x]
    assert torch.equal(loaded.inverse_hessian(), saved.inverse_hessian())
