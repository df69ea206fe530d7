"""A replayed closure must take the optimizer where the plain one does."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchqn
from tests.helpers import OPTIMIZERS, optimizers, parameter
from torchqn.compiler import kernels
from torchqn.compiler.replay import MAX_COMPILATIONS

CLOSE = {"rtol": 1e-6, "atol": 1e-8}


def network(*middle):
    return nn.Sequential(nn.Linear(2, 6), *middle, nn.Tanh(), nn.Linear(6, 1)).double()


def points(count=12):
    return torch.rand(count, 2, dtype=torch.float64)


def misfit(model, x):
    return (model(x)[:, 0] - x.prod(dim=1)).square().mean()


def poisson(model, x):
    x = x.clone().requires_grad_()
    (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope[:, 0].sum(), x, create_graph=True)
    return (bend[:, 0] - x[:, 1].sin()).square().mean() + misfit(model, x)


def train(model, loss, steps, compile, make=torchqn.LBFGS, **options):
    """`loss(model, *step)` for each of the steps. Returns the model, the losses and the calls."""
    model, calls = copy.deepcopy(model), []
    optimizer = make(model.parameters(), max_iter=4, compile=compile, **options)

    def closure():
        calls.append(None)
        optimizer.zero_grad()
        value = loss(model, *step)
        value.backward()
        return value

    losses = []
    for step in steps:  # noqa: B007
        losses.append(optimizer.step(closure).item())
    return model, losses, len(calls)


def assert_as_plain(model, loss, steps, tolerances=CLOSE, **options):
    """Returns the number of real calls."""
    torch.manual_seed(1)
    plain, expected, _ = train(model, loss, steps, False, **options)
    torch.manual_seed(1)
    found, losses, calls = train(model, loss, steps, True, **options)
    assert_close(list(found.parameters()), list(plain.parameters()), **tolerances)
    assert_close(losses, expected, **tolerances)
    return calls


@pytest.fixture
def other_rounding(compiled, monkeypatch):
    """Replays that are off by one rounding, as they are by themselves on only some processors."""
    compile_ = kernels.compile_program

    def rounded(program):
        kernel = compile_(program)
        return lambda *inputs: [each * (1 + 2**-52) for each in kernel(*inputs)]

    monkeypatch.setattr(kernels, "compile_program", rounded)


@optimizers(*(name for name in OPTIMIZERS if name != "Newton"))
@pytest.mark.usefixtures("other_rounding")
def test_every_optimizer_replays_a_double_backward_pass(make, compiled):
    calls = assert_as_plain(network(), poisson, [(points(),)] * 3, make=make)
    assert (calls, len(compiled)) == (4, 1)


@pytest.mark.slow
@pytest.mark.usefixtures("other_rounding")
def test_newton_replays_the_differences_for_its_hessian(compiled):
    """Without the penalty the Hessian is singular, and one rounding changes the whole path."""

    def loss(model, x):
        return poisson(model, x) + 0.1 * sum(each.square().sum() for each in model.parameters())

    tolerances = {"rtol": 1e-4, "atol": 1e-5}  # differences magnify a rounding by ε^(−1/3)
    calls = assert_as_plain(network(), loss, [(points(),)], tolerances, make=torchqn.Newton)
    assert (calls, len(compiled)) == (5, 1)


def test_new_points_and_new_factors_are_not_compiled_again(compiled):
    steps = [(points(), weight) for weight in (1.0, 0.5, 3, 1e-3, 7.0, 0.1)]
    calls = assert_as_plain(network(), lambda m, x, w: w * poisson(m, x) + misfit(m, x) / w, steps)
    assert (calls, len(compiled)) == (len(steps) + 1, 1)


def test_data_that_is_changed_in_place_or_prepared_by_numpy():
    x, model = points(), network()

    def loss(model, shift):
        x.copy_(torch.from_numpy(np.linspace(0, shift, 24).reshape(12, 2)))
        value = misfit(model, x + 1)
        x.mul_(2)
        return value + misfit(model, x[x[:, 0] > -1])

    assert assert_as_plain(model, loss, [(1.0,), (2.0,), (0.5,)]) == 4


def test_a_new_shape_or_branch_is_compiled_once_each(compiled):
    def loss(model, x, is_second):
        return poisson(model, x) if is_second else misfit(model, x)

    assert_as_plain(network(), loss, [(points(5), 0), (points(6), 0), (points(5), 1)] * 3)
    assert len(compiled) == 3


def test_the_compilations_are_bounded(compiled):
    steps = [(points(), 2 + step / 10) for step in range(12)]
    with pytest.warns(RuntimeWarning, match="after 4 compilations") as caught:
        assert_as_plain(network(), lambda m, x, power: (1 + misfit(m, x)) ** power, steps)
    assert (len(compiled), len(caught)) == (MAX_COMPILATIONS, 1)


class Square(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(context, slope):
        return 2 * context.saved_tensors[0] * slope


def filled(model, x):
    values = torch.zeros(len(x), 2, dtype=x.dtype)
    values[:, 0] = model(x)[:, 0]
    values[::2, 1] += values[1::2, 0].exp()
    return (values - x).square().mean()


def likelihood(model, x):
    features = model(x)
    kernel = (-((features - features.T) ** 2)).exp() + torch.eye(len(x))
    factor = torch.linalg.cholesky(kernel)
    return factor.diagonal().log().sum() + x[:, 0] @ torch.cholesky_solve(x[:, 1:], factor)[:, 0]


def by_chunks(model, x):
    misfit(model, x[:6]).backward()
    return misfit(model, x[:6]).detach() + misfit(model, x[6:])


def logged(model, x):
    value = misfit(model, x)
    print(value, f"{value.item():.3f}")
    return value


TRACEABLE = {
    "writes": filled,
    "cholesky": likelihood,
    "accumulates": by_chunks,
    "prints": logged,
    "custom": lambda m, x: Square.apply(m(x) - 1).mean(),
    "fourier": lambda m, x: (torch.fft.rfft(m(x)[:, 0]) - 1j).abs().square().mean(),
    "mask": lambda m, x: (m(x)[x[:, 0] > 0.3] - 1).square().mean(),
    "where": lambda m, x: torch.where(m(x) > 0, m(x) - 1, 1 - m(x)).square().mean(),
    "func": lambda m, x: (torch.vmap(torch.func.jacrev(m))(x) - 1).square().mean(),
    "checkpoint": lambda m, x: torch.utils.checkpoint.checkpoint(misfit, m, x, use_reentrant=False),
    "data": lambda m, x: misfit(m, x) + (m[0].weight - 2 * m[0].weight.data.sign()).square().sum(),
    "unchecked": lambda m, x: -torch.distributions.Normal(m(x), 1, False).log_prob(x).mean(),
}


@pytest.mark.parametrize("loss", TRACEABLE.values(), ids=TRACEABLE)
def test_what_is_replayed(loss):
    import torch.utils.checkpoint  # noqa: F401

    x = points()
    assert assert_as_plain(network(), loss, [(x,), (x,)]) == 3


def test_a_recurrent_and_a_convolutional_network():
    model = nn.ModuleList([nn.LSTM(2, 3), nn.Conv1d(3, 1, 3), nn.LayerNorm(10)]).double()

    def loss(model, x):
        return (model[2](model[1](model[0](x)[0].T)) - x[:10, 0]).square().mean()

    assert assert_as_plain(model, loss, [(points(),), (points(),)]) == 3


def test_under_autocast():
    def loss(model, x):
        with torch.autocast("cpu", torch.bfloat16):
            return misfit(model, x) * 0.3

    x = points().float()
    assert assert_as_plain(network().float(), loss, [(x,)] * 2, {"rtol": 0.02, "atol": 0.02}) == 3


def test_batch_norm_learns_its_statistics_from_the_real_calls():
    model, x = network(nn.BatchNorm1d(6)), points()
    assert_as_plain(model, misfit, [(x,)] * 3)
    trained, _, calls = train(model, misfit, [(x,)] * 3, True)
    assert trained[1].num_batches_tracked == calls == 3
    assert trained[1].running_mean.any()


def test_random_numbers_that_are_the_same_at_each_call_are_replayed():
    def loss(model, x, seed):
        torch.manual_seed(seed)
        return misfit(model, x + torch.randn_like(x))

    x = points()
    assert assert_as_plain(network(nn.Dropout(0.3)), loss, [(x, 1), (x, 2)]) == 4


@pytest.mark.slow
def test_dropout_is_replayed_for_as_long_as_its_draw_is_held(compiled):
    model, steps = network(nn.Dropout(0.3)), [(points(),)] * 25
    real_calls = assert_as_plain(model, misfit, steps)
    torch.manual_seed(1)
    assert real_calls < train(model, misfit, steps, False)[2]
    assert len(compiled) == 1


def branch(model, x):
    value = misfit(model, x)
    return value if value > 0.01 else 2 * value - 0.01


def projected(model, x):
    model[0].bias.data.clamp_(-5, 5)
    return misfit(model, x)


UNTRACEABLE = {
    "reads a tensor's value": branch,
    "as for a branch": lambda m, x: misfit(m, x) * (1 + 0 * math.tanh(misfit(m, x).item())),
    "reads a tensor": lambda m, x: max(misfit(m, x), misfit(m, -x)),
    "reads a": lambda m, x: max(misfit(m, x), misfit(m, -x), key=torch.Tensor.item),
    "NumPy": lambda m, x: misfit(m, x + 0 * torch.from_numpy(m(x).detach().numpy())),
    "list of tensors": lambda m, x: misfit(m, x) + 0 * torch.tensor([m(x).detach().sum()])[0],
    "mask that varies": lambda m, x: misfit(m, x) + m(x)[m(x) > 0].square().sum(),
    "parameters in place": projected,
    "validate_args=False": lambda m, x: (
        -torch.distributions.Normal(m(x), 1, True).log_prob(x).mean()
    ),
    "sparse": lambda m, x: (torch.eye(12).double().to_sparse() @ m(x) - 1).square().mean(),
}


@pytest.mark.parametrize(("cause", "loss"), UNTRACEABLE.items(), ids=UNTRACEABLE)
def test_what_cannot_be_traced_runs_plain_and_names_its_line(cause, loss, compiled):
    with pytest.warns(RuntimeWarning, match=rf"{cause}.*test_closures.py, line \d+") as caught:
        assert_as_plain(network(), loss, [(points(),)] * 8, {"rtol": 0, "atol": 0})
    assert (len(caught), compiled, caught[0].filename) == (1, [], __file__)


def test_fresh_random_numbers_run_plain():
    with pytest.warns(RuntimeWarning, match="other random numbers"):
        assert_as_plain(network(nn.Dropout(0.1)), misfit, [(points(),)] * 2, line_search_fn=None)


def test_a_value_that_leaves_torch_unseen_is_noticed():
    model = network()

    def loss(model, x):
        return misfit(model, x) + float(view[0]) * model[0].bias.sum()

    optimizer = torchqn.LBFGS(model.parameters(), compile=True)
    view, x = model[-1].bias.detach().numpy(), points()
    with pytest.warns(RuntimeWarning, match="outside torch's operators"):
        optimizer.step(lambda: (value := loss(model, x), value.backward())[0])


def test_without_a_compiler(monkeypatch):
    def fail(*_):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(kernels, "compile_program", fail)
    with pytest.warns(RuntimeWarning, match=r"No working C\+\+ compiler") as caught:
        assert_as_plain(network(), misfit, [(points(),)] * 8, {"rtol": 0, "atol": 0})
    assert len(caught) == 1


def test_a_trial_outside_the_domain_still_shortens_the_step():
    def loss(x):
        return 20 * x[0] - torch.linalg.cholesky(x.diag()).diagonal().log().sum() + x[1]

    result = torchqn.minimize(loss, [3.0, 2.0], compile=True)
    assert result.success
    assert result.x.tolist() == pytest.approx([0.025, 0.5])


def test_a_closure_may_return_a_number_and_leave_a_parameter_out():
    x, unused, calls = parameter(1.0, 2.0), parameter(5.0), []

    def closure():
        calls.append(None)
        loss = (x - 3).cosh().sum()
        loss.backward()
        return loss.item()

    optimizer = torchqn.LBFGS([x, unused], compile=True)
    assert optimizer.step(closure) == pytest.approx(math.cosh(2) + math.cosh(1))
    assert x.tolist() == pytest.approx([3, 3], abs=1e-6)
    assert (unused.item(), unused.grad, len(calls)) == (5, None, 2)


@pytest.mark.parametrize("make", [torchqn.LBFGS, torchqn.SSBroyden, torchqn.LevenbergMarquardt])
def test_what_is_saved_holds_nothing_compiled(make):
    def run(optimizer):
        (x,) = optimizer.param_groups[0]["params"]

        def closure():
            residuals = (x - torch.arange(3)).sinh()
            if make is torchqn.LevenbergMarquardt:
                return residuals
            (loss := residuals.square().sum()).backward()
            return loss

        optimizer.step(closure)
        return x

    first = make([parameter(3.0, 3.0, 3.0)], max_iter=3, compile=True)
    x, stream = run(first), io.BytesIO()
    torch.save(first.state_dict(), stream)
    others = [pickle.loads(pickle.dumps(first))]
    for compile in (False, True):
        others.append(make([x.detach().clone().requires_grad_()], compile=compile))
        others[-1].load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    assert b"torchqn.compiler" not in pickle.dumps(first)
    assert [other._compile for other in others] == [True, False, True]
    expected = run(first)
    for other in others:
        assert_close(run(other), expected)


def test_the_keyword_is_a_flag():
    with pytest.raises(TypeError, match="compile must be True or False"):
        torchqn.LBFGS([parameter(1.0)], compile="max-autotune")


@pytest.mark.slow
@pytest.mark.real_compiler
def test_with_the_real_compiler():
    steps = [(points(), 1.0), (points(), 0.3)]
    assert assert_as_plain(network(), lambda m, x, w: w * poisson(m, x), steps) == 3
