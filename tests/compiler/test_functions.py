"""Every function gives with `compile=True` what it gives without."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchqn
from torchqn.compiler import kernels
from torchqn.fit import linear

T = torch.linspace(0, 4, 22, dtype=torch.float64)  # a multiple of a sample's rows


def decay(t, height, rate, floor):
    return height * torch.exp(-rate * t) + floor


def curves(count, dtype=torch.float64):
    truth = 1 + torch.rand(count, 3, dtype=torch.float64)
    clean = decay(T, *truth.T[:, :, None])
    return (clean + 0.02 * torch.randn_like(clean)).to(dtype)


def assert_as_plain(solve, *arguments, tolerance=1e-6, **options):
    expected, found = (solve(*arguments, **options, compile=flag) for flag in (False, True))
    assert np.array_equal(found.success, expected.success)
    for name in ("x", "fun", "std_errors", "covariance"):
        if hasattr(expected, name):
            pair = getattr(found, name), getattr(expected, name)
            assert_close(*pair, rtol=10 * tolerance, atol=tolerance, equal_nan=True)
    return found


def counted(function):
    def call(*arguments):
        call.count += 1
        return function(*arguments)

    call.count = 0
    return call


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(dim=-1)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_minimize(method):
    found = torchqn.minimize(fun := counted(rosenbrock), [-1.2, 0.5, 0], method, compile=True)
    assert found.success
    assert found.x.tolist() == pytest.approx([1, 1, 1])
    assert fun.count == 3 + 2 < found.n_eval  # two check the gradient at the end


@pytest.mark.parametrize("has_own_data", [False, True])
def test_minimize_batch(has_own_data, compiled):
    shifts = torch.rand(30, 1, dtype=torch.float64)
    fun = counted(lambda x, shift=shifts: rosenbrock(x - shift))
    own = (shifts,) * has_own_data
    found = torchqn.minimize_batch(fun, shifts.new_zeros(30, 2), batch_args=own, compile=True)
    assert found.success.all()
    assert_close(found.x, (1 + shifts).expand(30, 2))
    assert (fun.count, len(compiled)) == (2, 1)


@pytest.mark.parametrize("method", ["newton", "broyden1"])
def test_root(method):
    def equations(x):
        return x**3 + x.roll(1) - torch.arange(1, 5)

    assert assert_as_plain(torchqn.root, equations, [1.0] * 4, method).success


def test_curve_fit():
    (y,) = curves(1)
    expected = torchqn.curve_fit(decay, T, y, [3, 0.2, 0], sigma=1 + T)
    found = torchqn.curve_fit(decay, T, y, [3, 0.2, 0], sigma=1 + T, compile=True)
    assert_close(found, expected)


RESIDUALS = {
    "pointwise": (3, lambda p, y: decay(T, *p) - y),
    "mixing": (3, lambda p, y: (decay(T, *p) - y).cumsum(0)),
    "many variables": (14, lambda p, y: [(p.exp() @ (T * torch.arange(14)[:, None]).cos()) - y, p]),
    "a variable without effect": (4, lambda p, y: decay(T, *p[:3]) - y),
    "a column that autograd misses": (3, lambda p, y: decay(T, p[0], p[1].detach(), p[2]) - y),
    "no graph": (3, lambda p, y: decay(T, *p.detach()) - y),
    "gaps": (3, lambda p, y: p[0] * (p[1] * T).sqrt() + p[2] * T - y),
    "complex": (3, lambda p, y: decay(T, *p) * (1 + 1j) - y),
}


@pytest.mark.parametrize(("n", "fun"), RESIDUALS.values(), ids=RESIDUALS)
@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_least_squares(n, fun, loss, compiled):
    options = {"args": curves(1)[0], "loss": loss, "f_scale": 0.03, "tolerance": 1e-5}
    assert_as_plain(torchqn.least_squares, fun, [0.7] * n, **options)
    assert compiled


OPTIONS = {
    "plain": {},
    "bounds": {"bounds": (0, [1.5, 9, 9])},
    "robust": {"loss": "soft_l1", "f_scale": 0.03},
    "sigma": {"sigma": 1 + T, "absolute_sigma": True},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-6)])
def test_curve_fit_batch(options, dtype, tolerance, compiled, monkeypatch):
    monkeypatch.setattr(linear, "_LEAST_COMPILED_ROWS", 1)
    y = curves(40, dtype)
    y[3, 5] = y[7] = math.nan
    arguments = decay, T.to(dtype), y, [1, 0.1, 0.5]
    found = assert_as_plain(torchqn.curve_fit_batch, *arguments, tolerance=tolerance, **options)
    assert (found.success.sum(), len(compiled)) == (39, 2)


@pytest.mark.slow
def test_a_batch_is_compiled_once_for_any_number_of_rows(compiled):
    for count in (30, 2, 11, 13, 5000):
        assert_as_plain(torchqn.curve_fit_batch, decay, T, curves(count), [1, 1, 1])
    assert len(compiled) == 1


def test_a_batch_may_make_tensors_of_its_own_length():
    def fun(p, y):
        total = torch.zeros(len(p), len(T), dtype=p.dtype)
        total += decay(T, *p.T[:, :, None])
        return (total - y).reshape(len(p) * 2, -1).view(len(p), -1) * torch.ones(len(p), 1)

    starts = torch.ones(20, 3, dtype=torch.float64)
    assert_as_plain(torchqn.least_squares_batch, fun, starts, batch_args=curves(20))


def test_a_batch_without_data_of_its_own():
    y = curves(20)
    starts = 3 * torch.rand(20, 3, dtype=torch.float64)
    assert_as_plain(torchqn.least_squares_batch, lambda p: decay(T, *p.T[:, :, None]) - y, starts)


@pytest.mark.parametrize("compile", [False, True])
def test_a_row_that_raises_at_a_trial_harms_no_other(compile):
    def fun(p, y):
        root = torch.linalg.cholesky(p[:, :1, None])[:, 0]
        return root * T + p[:, 1:] - y

    y = torch.tensor([[0.01], [1.0], [2.0], [0.02]]) * T + 1
    starts = torch.full((4, 2), 3.0, dtype=torch.float64)
    found = torchqn.least_squares_batch(fun, starts, batch_args=y, compile=compile)
    assert found.success.all()
    assert found.x[:, 0].tolist() == pytest.approx([1e-4, 1, 4, 4e-4], rel=1e-5)


def test_a_batch_that_uses_its_number_of_rows_runs_plain():
    def fun(p, y):
        return (decay(T, *p.T[:, :, None]) - y) * len(p) / len(p)

    starts = torch.ones(20, 3, dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="compile=True has no effect"):
        assert_as_plain(torchqn.least_squares_batch, fun, starts, batch_args=curves(20))


@pytest.mark.parametrize("solve", [torchqn.least_squares, torchqn.root])
def test_a_function_that_reads_its_variables_runs_plain(solve):
    def fun(x):
        return [math.exp(x[0].item()) - 2, x[1] ** 3 - x[0]]

    with pytest.warns(RuntimeWarning, match="test_functions.py, line") as caught:
        found = assert_as_plain(solve, fun, [1.0, 1.0])
    assert (len(caught), found.x[0].item()) == (1, pytest.approx(math.log(2)))


def test_a_solution_is_still_differentiable():
    y = curves(1)[0].requires_grad_()
    fits = (
        torchqn.least_squares(lambda p: decay(T, *p) - y, [1, 1, 1], differentiable=True, compile=c)
        for c in (False, True)
    )
    assert_close(*(torch.autograd.grad(fit.x[1], y) for fit in fits), rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("width", [4, 70])
def test_levenberg_marquardt_replays_per_sample(width, compiled):
    def residual(net, t):
        return torch.func.grad(lambda t: net(t[None])[0])(t) + rate * net(t[None])[0]

    first = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1)).double()
    found, rate = [], 0.0
    for compile in (False, True):
        model = copy.deepcopy(first)
        optimizer = torchqn.LevenbergMarquardt(model.parameters(), max_iter=3, compile=compile)
        for rate in (1.0, 1.5, 2.0):
            t = T / rate
            optimizer.step(lambda: [torchqn.per_sample(model, residual, t), model(T[:1]) - 1])  # noqa: B023
        found.append(list(model.parameters()))
    assert_close(*found, rtol=1e-5, atol=1e-6)
    assert len(compiled) == 2


@pytest.mark.slow
@pytest.mark.real_compiler
def test_with_the_real_compiler(compiled):
    for count in (40, 7):
        arguments = decay, T.float(), curves(count, torch.float32), [1, 0.1, 0.5]
        assert_as_plain(torchqn.curve_fit_batch, *arguments, tolerance=1e-3)
    assert len(compiled) == 1


def _with_a_handler(x):
    try:
        extra = 0 * torch.linalg.cholesky(x.diag()).sum()
    except torch.linalg.LinAlgError:
        extra = x.clamp(max=0).square().sum()
    return (x - torch.tensor([-4.0, 5.0])).square().sum() + extra


def test_an_error_in_a_replay_reaches_the_functions_handler():
    found = torchqn.minimize(_with_a_handler, [30.0, 30.0], compile=True)
    assert_close(found.x, torch.tensor([-2.0, 5.0]).double())


class _AbsByNumPy(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.abs()

    @staticmethod
    def backward(context, u):
        return u * torch.from_numpy(np.sign(context.saved_tensors[0].detach().numpy()))


def _by_cond(x):
    return (x - 1).square().sum() + torch.cond(
        x[0] > 0, lambda x: x.sum(), lambda x: -x.sum(), (x,)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "cause"),
    [
        (_with_a_handler, "catches an error"),
        (lambda x: (x - 9).square().sum() + _AbsByNumPy.apply(x).sum(), "NumPy"),
        (_by_cond, "branch"),
    ],
)
def test_hidden_branches_are_not_replayed(fun, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        assert_as_plain(torchqn.minimize, fun, torch.tensor([-3.0, -2.0]).double())


def test_a_buffer_that_numpy_refills_within_a_call():
    chunks, buffer = np.random.default_rng(0).normal(size=(4, 3)), np.empty(3)

    def fun(x):
        loss = 1000
        for buffer[:] in chunks:
            loss = loss + (x - torch.from_numpy(buffer)).square().sum()
        return loss

    found = torchqn.minimize(fun, torch.zeros(3).double(), compile=True)
    assert np.allclose(found.x, chunks.mean(axis=0))


def test_a_function_that_the_user_has_compiled_stays_so():
    runs = []

    def backend(module, _):
        return lambda *inputs: runs.append(1) or module(*inputs)

    fun = torch.compile(lambda x: (x - 2).cosh().sum(), backend=backend, fullgraph=True)
    assert torchqn.minimize(fun, torch.zeros(3), compile=True).success
    runs.clear()
    assert torchqn.minimize(fun, torch.zeros(3)).success
    assert runs


def test_a_kernel_that_gives_nan_for_a_number_does_not_agree():
    real = torch.tensor([1.0, torch.nan])
    assert kernels._agree([real], [real.clone()])
    assert not kernels._agree([real], [torch.full((2,), torch.nan)])
