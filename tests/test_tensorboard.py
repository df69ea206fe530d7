import math
import sys
from unittest.mock import Mock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchqn
from tests.helpers import closure_of, convex, every_kind, parameter, rosenbrock


def read(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "histograms": 0}).Reload()


@every_kind
def test_logged_values_are_those_of_the_run(make, tmp_path):
    x, loss = parameter(*[0] * 16), convex(16)
    optimizer, closure = make([x], max_iter=3), closure_of(loss, x)
    with torchqn.TensorBoardLogger(optimizer, tmp_path, spectrum_every=2):
        optimizer.step(closure)
        before = optimizer.result
        optimizer.solve(closure, max_iter=1)
    after, spectrum = optimizer.result, torch.linalg.eigvalsh(optimizer.inverse_hessian()).abs()
    optimizer.step(closure)  # no longer logged

    s, y, events = after.x - before.x, after.grad - before.grad, read(tmp_path)
    expected = {
        "loss": loss(after.x),
        "gradient_norm": after.grad.norm(),
        "step/length": s.norm(),
        "line_search/evaluations": after.n_eval - 1,
        "curvature/ys": y @ s,
        "curvature/along_step": y @ s / (s @ s),
        "curvature/h_scale": y @ s / (y @ y),
        "curvature/restarts": 0,
        "curvature/condition_number": spectrum.max() / spectrum.min(),
    }
    for tag, value in expected.items():
        assert events.Scalars(tag)[-1].value == pytest.approx(float(value), rel=1e-5), tag
    for tag in ("loss", "step/size", "curvature/skipped_updates"):
        assert [event.step for event in events.Scalars(tag)] == [1, 2, 3, 4]
    histograms = events.Histograms("curvature/log10_spectrum")
    assert [(h.step, h.histogram_value.num) for h in histograms] == [(2, 16), (4, 16)]
    assert histograms[-1].histogram_value.max == pytest.approx(math.log10(spectrum.max()))


def test_each_step_shows_its_first_loss_its_ending_and_what_it_confirmed(tmp_path):
    x = parameter(0)
    optimizer = torchqn.LBFGS([x])
    with torchqn.TensorBoardLogger(optimizer, tmp_path):
        results = []
        for target in (4, 1):
            optimizer.step(closure_of(lambda target=target: (x - target).square().sum()))
            results.append(optimizer.result)
    events = read(tmp_path)

    def values(tag):
        return [event.value for event in events.Scalars(tag)]

    assert values("draw/first_loss") == pytest.approx([16, 9])
    assert values("draw/confirmed") == pytest.approx([(1 - 9) / 16])
    assert values("run/status") == [result.status.value for result in results]
    assert values("run/calls") == [result.n_eval for result in results]
    assert values("run/all_calls")[-1] == optimizer.state[x]["func_evals"]


def test_averaged_steps_log_every_draw_and_no_nan(tmp_path):
    x = parameter(0, 0)
    optimizer = torchqn.LBFGS([x])
    with torchqn.TensorBoardLogger(optimizer, tmp_path, spectrum_every=10):
        optimizer.solve(closure_of(lambda: (x - torch.randn_like(x)).square().sum()), max_iter=200)
    events = read(tmp_path)
    assert len(events.Scalars("loss")) == 200
    assert abs(events.Scalars("draw/confirmed")[-1].value) < 0.2
    tags = events.Tags()["scalars"]
    assert all(math.isfinite(event.value) for tag in tags for event in events.Scalars(tag))


def test_a_writer_stays_open_and_logging_changes_no_iterate(tmp_path):
    x, twin, loss = parameter(*[0] * 200), parameter(*[0] * 200), convex(200)
    optimizer = torchqn.BFGS([x], max_iter=7)
    with SummaryWriter(tmp_path) as writer:
        with torchqn.TensorBoardLogger(optimizer, writer, spectrum_every=1):
            optimizer.step(closure_of(loss, x))
        assert writer.file_writer is not None
        assert len(read(tmp_path).Scalars("loss")) == 7
    torchqn.BFGS([twin], max_iter=7).step(closure_of(loss, twin))
    assert torch.equal(x, twin)


def test_skipped_updates_are_counted(tmp_path):
    x = parameter(0.1)
    optimizer = torchqn.BFGS([x], max_iter=2, line_search_fn=None)
    with torchqn.TensorBoardLogger(optimizer, tmp_path):
        optimizer.step(closure_of(lambda: x.cos().sum()))  # concave here
    assert [event.value for event in read(tmp_path).Scalars("curvature/skipped_updates")] == [1, 2]


def test_a_missing_package_gives_the_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", None)
    with pytest.raises(ImportError, match="pip install tensorboard"):
        torchqn.TensorBoardLogger(torchqn.BFGS([parameter(1)]), tmp_path)


def test_accelerate_s_wrapped_optimizer_is_logged(tmp_path):
    from accelerate import Accelerator

    accelerator, model = Accelerator(cpu=True), torch.nn.Linear(3, 1)
    model, optimizer = accelerator.prepare(model, torchqn.LBFGS(model.parameters(), max_iter=3))
    inputs, targets = torch.randn(20, 3), torch.randn(20, 1)

    def closure():
        loss = (model(inputs) - targets).square().mean()
        accelerator.backward(loss)
        return loss

    with torchqn.TensorBoardLogger(optimizer, tmp_path):
        optimizer.step(closure)
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("loss")
    assert [event.step for event in logged] == [1, 2, 3]
    assert logged[-1].value == pytest.approx(closure().item())


@every_kind
def test_a_spectrum_of_nearly_equal_eigenvalues_is_logged(make, tmp_path):
    x = parameter(*torch.randn(10).tolist())
    optimizer = make([x])
    with torchqn.TensorBoardLogger(optimizer, tmp_path, spectrum_every=1):
        optimizer.step(closure_of(lambda: (x - 1).square().sum()))
    assert read(tmp_path).Histograms("curvature/log10_spectrum")[-1].histogram_value.num == 10


@pytest.mark.parametrize("broken", ["add_scalar", "add_histogram", "flush"])
def test_a_writer_that_fails_gives_one_warning_and_ends_no_run(broken):
    x, writer = parameter(-1.2, 1), Mock(**{f"{broken}.side_effect": OSError("disk full")})
    optimizer = torchqn.LBFGS([x])
    with (
        pytest.warns(RuntimeWarning, match="disk full") as caught,
        torchqn.TensorBoardLogger(optimizer, writer, spectrum_every=1),
    ):
        assert optimizer.solve(closure_of(rosenbrock, x)).success
    assert len({str(warning.message) for warning in caught}) == len(caught)


@pytest.mark.parametrize("named", [False, True])
def test_the_factors_are_logged_for_each_tensor(named, tmp_path):
    layers = torch.nn.Linear(3, 5), torch.nn.Tanh(), torch.nn.LayerNorm(5), torch.nn.Linear(5, 1)
    model, inputs = torch.nn.Sequential(*layers), torch.randn(40, 3)
    optimizer = torchqn.LBFGS(model.named_parameters() if named else model.parameters())
    with torchqn.TensorBoardLogger(optimizer, tmp_path, spectrum_every=5):
        optimizer.solve(
            closure_of(lambda: (model(inputs) - inputs[:, :1] ** 2).square().mean()), 10
        )
    events = read(tmp_path)
    first, gain, last = ("0.weight", "2.weight", "3.weight") if named else (0, 2, 4)
    assert [event.value for event in events.Scalars("kronecker/power")] == [0.5] * 10
    for name in (first, gain, last):
        assert [e.step for e in events.Scalars(f"kronecker/mean_curvature/{name}")] == [1, 2, 4, 8]
    assert events.Scalars(f"kronecker/left_condition/{first}")[-1].value > 1
    assert events.Scalars(f"kronecker/left_condition/{last}")[-1].value == 1  # one output
    spectrum = optimizer.internals.state.ready_curvature.spectrum()
    condition = events.Scalars("curvature/condition_number")[-1].value
    assert condition == pytest.approx(float(spectrum[-1] / spectrum[0]), rel=1e-2)
