"""Replaying a program as a CUDA graph: a real one on CUDA, and a stand-in on other devices."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import torchqn
from tests.compiler.fake_cuda import FakeCuda
from torchqn.compiler import active, kernels
from torchqn.compiler.replay import Compiler


@pytest.fixture
def fake(device, monkeypatch):
    return FakeCuda(device, monkeypatch)


@pytest.fixture
def graphs(device, request, monkeypatch):
    """The graphs that have been made."""
    if device.type != "cuda":
        request.getfixturevalue("fake")
    made = []
    real = kernels.CudaGraph

    def make(*arguments):
        made.append(real(*arguments))
        return made[-1]

    monkeypatch.setattr(kernels, "CudaGraph", make)
    return made


def replayed(function, device):
    """The function of three numbers, after as many real calls as a replay needs."""
    replay = Compiler().replay()

    def call(x):
        return replay(lambda x: [function(x)], [x])[0]

    for start in (1.0, 2.0):
        call(torch.full((3,), start, device=device))
    assert replay.is_ready
    return call


def solve(device, target=2.0):
    targets = torch.full((3,), target, device=device)
    start = torch.zeros(3, device=device)
    return torchqn.minimize(lambda x: (x - targets).cosh().sum(), start, compile=True).x


def test_an_output_outlives_the_next_replay(device, graphs):
    call = replayed(torch.sin, device)
    points = torch.randn(4, 3).to(device)
    outputs = [call(point.clone()) for point in points]
    assert_close(torch.stack(outputs), points.sin())
    assert len(graphs) == 1


def test_the_dropout_of_accelerators_is_replayed_with_its_mask(device, graphs):
    def dropped(x):
        torch.manual_seed(1)
        return torch.native_dropout(x.repeat(10), 0.3, True)[0]

    x = torch.randn(3).to(device)
    assert_close(replayed(dropped, device)(x), dropped(x))
    assert len(graphs) == 1


def test_constants_are_copied_only_when_they_have_changed(device, graphs, monkeypatch):
    data = torch.randn(50, 3).to(device)
    x = torch.randn(3).to(device)
    call = replayed(lambda x: (data - x).sum(dim=0), device)
    copied = []
    copy_all = kernels._copy_all

    def counting(targets, sources):
        copied.extend(source.numel() for source in sources)
        copy_all(targets, sources)

    monkeypatch.setattr(kernels, "_copy_all", counting)
    call(x)
    assert copied == [3, 3]  # x on the way in, and the output
    data.mul_(2)
    assert_close(call(x), (data - x).sum(dim=0))
    assert copied.count(150) == 1


def test_two_functions_of_one_program_keep_their_own_constants(device, graphs):
    weights = [torch.randn(1).to(device).expand(3) for _ in range(2)]
    calls = [replayed(lambda x, w=w, k=k: k * w * x, device) for k, w in enumerate(weights, 2)]
    x = torch.randn(3).to(device)
    for _ in range(2):
        assert_close([call(x) for call in calls], [2 * weights[0] * x, 3 * weights[1] * x])
    assert len(graphs) == 1


def test_a_constant_that_is_a_view_of_a_parameter_follows_it(device, graphs):
    x = torch.ones(3, device=device)
    view = x.data[:1]
    replay = Compiler().replay()
    for _ in range(4):
        x.add_(1)
        assert_close(replay(lambda x: [x * view], [x])[0], x * view)
    assert len(graphs) == 1


def test_a_graph_from_inference_mode_serves_outside_it(device, graphs):
    x = torch.randn(3).to(device)
    with torch.inference_mode():
        weights = torch.full((3,), 2.0, device=device)
        call = replayed(lambda x: weights * x, device)
        weights += 1
    assert_close(call(x), 3 * x)
    assert len(graphs) == 1


def test_a_program_that_needs_the_host_gets_no_graph(device, graphs):
    x = torch.rand(3).to(device) + 1
    assert_close(replayed(lambda x: torch.linalg.cholesky(x.diag()), device)(x), x.sqrt().diag())
    if device.type != "cpu":
        on_host = torch.tensor(2.0)
        assert_close(replayed(lambda x: x * on_host, device)(x), 2 * x)
        assert_close(replayed(lambda x: x.cpu().exp(), device)(x), x.cpu().exp())
    assert graphs == []


@pytest.mark.parametrize("error", [RuntimeError("not permitted"), AssertionError("not permitted")])
def test_a_failed_capture_leaves_the_kernels_and_torchs_state(error, device, fake, compiled):
    fake.capture_errors.append(error)
    with pytest.warns(RuntimeWarning, match="CUDA graph .*not permitted") as caught:
        assert_close(solve(device), torch.full((3,), 2.0, device=device), rtol=0, atol=1e-3)
    assert (len(caught), len(compiled)) == (1, 1)
    assert not fake.generator_is_capturing
    assert fake.current_stream() is fake.default_stream


def test_a_failed_first_replay_falls_back_to_plain_calls(device, fake):
    def fail():
        raise RuntimeError("the launch failed")

    fake.before_replay = fail
    with pytest.warns(RuntimeWarning, match="the launch failed.*runs uncompiled"):
        assert_close(solve(device), torch.full((3,), 2.0, device=device), rtol=0, atol=1e-3)


def test_the_users_own_graphs_are_not_told_of_a_new_step(device, graphs):
    from torch._inductor.cudagraph_trees import MarkStepBox

    before = MarkStepBox.mark_step_counter
    solve(device)
    assert (MarkStepBox.mark_step_counter, len(graphs)) == (before, 1)


def test_a_thread_cannot_load_its_inputs_under_another_threads_replay(device, fake):
    call = replayed(torch.sin, device)
    points = [torch.randn(3).to(device) for _ in range(2)]
    (kernel,) = kernels._cache.values()
    graph = kernel._graph
    streams = [fake.Stream(), fake.Stream()]
    was_locked = []
    fake.before_replay = lambda: was_locked.append(graph._lock.locked())

    def work(point, stream):
        with fake.stream(stream):
            return [call(point) for _ in range(20)]

    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(work, points, streams))
    assert_close(outputs, [[point.sin()] * 20 for point in points])
    assert was_locked == [True] * 40
    assert graph._finished.awaited_by == graph._finished.recorded_on
    assert set(streams) <= set(graph._finished.awaited_by)


@pytest.mark.on_host
def test_recordings_that_overlap_in_threads_leave_the_compiler_on():
    runs = []
    function = torch.compile(torch.sin, backend=lambda graph, _: runs.append(1) or graph)
    has_entered = threading.Event()
    may_leave = threading.Event()

    def record_for_longer():
        with active.recording(None):
            has_entered.set()
            may_leave.wait()

    thread = threading.Thread(target=record_for_longer)
    with active.recording(None):
        thread.start()
        has_entered.wait()
    may_leave.set()
    thread.join()
    function(torch.ones(2))
    assert runs == [1]
