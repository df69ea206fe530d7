"""What programs written for `torch.optim.LBFGS` rely on."""

import inspect
import math
import warnings

import pytest
import torch
from sklearn.datasets import load_digits
from torch.nn.functional import cross_entropy
from torch.testing._internal.common_optimizers import optim_db

import torchqn
from tests.helpers import (
    assert_near,
    closure_of,
    convex,
    every_kind,
    parameter,
    rosenbrock,
)

INFO = next(info for info in optim_db if info.optim_cls is torch.optim.LBFGS)


def test_arguments_keep_their_names_and_order():
    theirs = list(inspect.signature(torch.optim.LBFGS).parameters)
    ours = inspect.signature(torchqn.LBFGS).parameters.values()
    assert [p.name for p in ours if p.kind is p.POSITIONAL_OR_KEYWORD] == theirs[:8]
    assert isinstance(torchqn.LBFGS([parameter(1)]), torch.optim.LBFGS)


@every_kind
@pytest.mark.parametrize("case", INFO.optim_inputs_func("cpu"), ids=lambda case: case.desc)
def test_inputs_of_torch_s_test_database(make, case):
    x = parameter(0, 0, 0)
    optimizer = make([x], **case.kwargs)
    sign = -1 if case.kwargs.get("maximize") else 1
    for _ in range(5):
        optimizer.step(closure_of(lambda: sign * convex(3)(x)))
    assert_near(x, 1, 1e-5)


@every_kind
def test_errors_of_torch_s_test_database(make):
    for case in INFO.optim_error_inputs_func("cpu", torch.float32):
        given = case.optimizer_error_input
        params = [parameter(1)] if given.params is None else given.params
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            with pytest.raises(case.error_type, match=case.error_regex):
                make(params, **given.kwargs)


@pytest.mark.parametrize("form", ["compact", "two_loop"])
@pytest.mark.parametrize(("lr", "max_iter", "history"), [(1, 1, 100), (0.5, 4, 3), (1, 8, 100)])
def test_fixed_steps_match_torch_s(form, lr, max_iter, history):
    loss, ours, theirs = convex(10, condition=20), parameter(*[0] * 10), parameter(*[0] * 10)
    arguments = lr, max_iter, 100, 1e-7, 1e-9, history, None
    optimizer = torchqn.LBFGS([ours], *arguments, form=form)
    peer = torch.optim.LBFGS([theirs], *arguments)

    def peer_closure():
        peer.zero_grad()
        return closure_of(loss, theirs)()

    for _ in range(8 // max_iter):
        assert_near(optimizer.step(closure_of(loss, ours)), peer.step(peer_closure), 1e-10)
        assert_near(ours, theirs, 1e-11)
        assert optimizer.state_dict()["state"][0]["n_iter"] == peer.state[theirs]["n_iter"]


@pytest.mark.parametrize("lr", [0.5, torch.tensor(0.5)])
def test_a_scheduler_sets_the_step(lr):
    x, sizes = parameter(3, 4), []
    optimizer = torchqn.LBFGS([x], lr=lr, max_iter=1, line_search_fn=None)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, [0, 1, 0.5, 0.25].__getitem__)
    optimizer.register_iteration_hook(lambda _, iteration: sizes.append(iteration.step_size))
    for _ in range(3):
        optimizer.step(closure_of(lambda: x @ x))
        scheduler.step()
    assert sizes == [0.5, 0.25]


@every_kind
def test_torch_s_hooks_run_once_each(make):
    x, events = parameter(-1.2, 1), []
    optimizer = make([x], max_iter=2)
    optimizer.register_step_pre_hook(lambda *_: events.append("pre"))
    optimizer.register_step_post_hook(lambda owner, *_: events.append(owner.result.n_iter))
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda o: events.append(o.state[x]["n_iter"]))
    optimizer.step(closure_of(rosenbrock, x))
    optimizer.load_state_dict(optimizer.state_dict())
    assert events == ["pre", 2, 2]


def test_a_step_that_finds_no_way_on_counts_as_one_iteration():
    x = parameter(-1.2, 1)
    optimizer, closure = (
        torchqn.LBFGS([x]),
        closure_of(lambda: rosenbrock(x) + (x.exp() - 3.3 * x).sum()),
    )
    assert optimizer.solve(closure).status is torchqn.Status.PRECISION_LIMIT
    before = optimizer.state[x]["n_iter"]
    optimizer.step(closure)
    assert optimizer.state[x]["n_iter"] == before + 1


@every_kind
@pytest.mark.parametrize("off", [-1, -math.inf])
def test_a_negative_tolerance_turns_its_test_off(make, off):
    x = parameter(-1.2, 1)
    optimizer = make([x], max_iter=500, tolerance_grad=off, tolerance_change=off)
    optimizer.step(closure_of(lambda: 1e-30 * rosenbrock(x)))
    assert_near(x, 1, 1e-7)


@every_kind
def test_the_signature_of_step_says_that_a_closure_is_needed(make):
    optimizer = make([parameter(1)])
    assert inspect.signature(optimizer.step).parameters["closure"].default is inspect._empty
    with pytest.raises(TypeError, match="GradScaler"):
        optimizer.step()


def test_torch_s_private_helpers_work():
    a, b = parameter(1, 2), parameter(3)
    optimizer, losses = torchqn.LBFGS([a, b], max_iter=2), []
    optimizer.register_iteration_hook(lambda _, iteration: losses.append(iteration.loss))
    optimizer.step(closure_of(lambda: (a**4).sum() + b.cosh().sum()))
    assert [id(p) for p in optimizer._params] == [id(a), id(b)]
    assert optimizer._numel() == 3
    assert_near(optimizer._gather_flat_grad(), torch.cat([4 * a**3, b.sinh()]), 1e-12)
    assert optimizer.state[a]["prev_loss"] == losses[0]


@every_kind
@pytest.mark.parametrize("refusal", [1e10, torch.tensor(1e10), math.inf])
def test_a_constant_from_outside_the_domain_shortens_the_step(make, refusal):
    x, refused = parameter(0.2, 3), []

    def closure():
        if (x <= 0).any():
            refused.append(True)
            return refusal
        return closure_of(lambda: (100 * x - x.log()).sum())()

    assert make([x]).solve(closure).success
    assert refused
    assert_near(x, 0.01, 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("scale", "seed"), [(1, 0), (16, 0), (16, 17)])
def test_a_cross_entropy_that_reaches_zero_has_converged(dtype, scale, seed):
    torch.manual_seed(seed)
    images, labels = (torch.tensor(data[:100]) for data in load_digits(return_X_y=True))
    model = torch.nn.Linear(64, 10, dtype=dtype)
    optimizer = torchqn.LBFGS(model.parameters())
    closure = closure_of(lambda: cross_entropy(model(images.to(dtype) / scale), labels))
    for _ in range(30):
        optimizer.step(closure)
    assert optimizer.result.success
    assert optimizer.result.fun < torch.finfo(dtype).eps


@every_kind
def test_maximize_mirrors_the_minimisation_and_reports_the_user_s_sign(make):
    def run(sign):
        x, losses = parameter(0, 0, 0), []
        optimizer = make([x], max_iter=4, maximize=sign < 0)
        optimizer.register_iteration_hook(lambda _, iteration: losses.append(iteration.loss))
        first = optimizer.step(closure_of(lambda: sign * (convex(3)(x) + 2)))
        result, shown = optimizer.result, optimizer.state[x]
        signed = [first.item(), *losses, result.fun, shown["prev_loss"], *result.grad, *x.grad]
        return x.tolist(), [sign * float(value) for value in signed]

    assert run(-1) == run(1)


def test_maximize_works_in_minimize():
    result = torchqn.minimize(lambda x: 3 - convex(3)(x), [0.0, 0, 0], maximize=True)
    assert result.success
    assert_near(result.x, 1, 1e-7)
    assert_near(result.fun, 3, 1e-14)


def test_a_closure_sees_the_counts_that_torch_would_show():
    def counts(kind):
        x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
        optimizer = kind([x], lr=0.1, max_iter=6, line_search_fn=None)
        seen = []

        def closure():
            seen.append([optimizer.state[x][name] for name in ("n_iter", "func_evals")])
            optimizer.zero_grad()
            loss = x.cosh().sum()
            loss.backward()
            return loss

        optimizer.step(closure)
        return seen[:6]

    assert counts(torchqn.LBFGS) == counts(torch.optim.LBFGS)


def test_an_error_at_a_trial_point_says_how_to_go_on():
    x = torch.ones(1, requires_grad=True)

    def closure():
        assert x == 1, "too far"
        loss = x.square().sum()
        loss.backward()
        return loss

    with pytest.raises(AssertionError, match="too far") as raised:
        torchqn.LBFGS([x]).step(closure)
    assert "trial_errors=(AssertionError,)" in raised.value.__notes__[0]
    assert x == 1
