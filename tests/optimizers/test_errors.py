"""Bad input names its cause, and costs nothing."""

import math

import pytest
import torch

import torchqn
from tests.helpers import closure_of, every_kind, parameter, rosenbrock, vector


def returning(x, convert):
    return lambda: convert(closure_of(rosenbrock, x)())


BAD_CLOSURES = {
    "needs a closure.*GradScaler": lambda x: None,
    "returned None": lambda x: returning(x, lambda loss: None),
    "returned a tuple": lambda x: returning(x, lambda loss: (loss, 1)),
    r"must be a scalar.*\(2,\)": lambda x: returning(x, lambda loss: loss.expand(2)),
    "must be real": lambda x: returning(x, lambda loss: loss * 1j),
    "no gradient.*backward": lambda x: lambda: rosenbrock(x),
    "loss is not finite": lambda x: returning(x, lambda loss: math.inf),
    "gradient is not finite": lambda x: closure_of(lambda: (x - x.detach()).sqrt().sum()),
}


@every_kind
@pytest.mark.parametrize("message", BAD_CLOSURES)
def test_a_bad_closure_leaves_no_trace(make, message):
    x, twin = parameter(-1.2, 1), parameter(-1.2, 1)
    optimizer, undisturbed = make([x], max_iter=3), make([twin], max_iter=3)
    for _ in range(2):
        with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
            optimizer.step(BAD_CLOSURES[message](x))
        optimizer.step(closure_of(rosenbrock, x))
        undisturbed.step(closure_of(rosenbrock, twin))
    assert torch.equal(x, twin)
    assert optimizer.state[x] == undisturbed.state[twin]


def test_a_grad_scaler_is_named():
    x, scaler = parameter(1, 2, dtype=torch.float32), torch.amp.GradScaler("cpu")
    scaler.scale(rosenbrock(x)).backward()
    with pytest.raises(TypeError, match="GradScaler"):
        scaler.step(torchqn.LBFGS([x]))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (torchqn.LBFGS, {"histroy_size": 5}, "Did you mean 'history_size'"),
        (torchqn.BFGS, {"form": "compact"}, "BFGS has no option 'form'"),
        (torchqn.BFGS, {"history_size": 0}, "history_size"),
        (torchqn.BFGS, {"history_size": 5, "h0": "hessian"}, "whole matrix"),
        (torchqn.Newton, {"history_size": 5}, "whole matrix"),
        (torchqn.Greenstadt, {"history_size": 5}, "whole matrix"),
        (torchqn.SR1, {"history_size": 5, "line_search_fn": "trust_region"}, "whole matrix"),
        (torchqn.BFGS, {"maxiter": 5}, "Did you mean 'max_iter'"),
        (torchqn.BFGS, {"lr": -1}, "Invalid learning rate"),
        (torchqn.BFGS, {"lr": math.nan}, "Invalid learning rate"),
        (torchqn.BFGS, {"max_iter": 2.5}, "max_iter must be a whole number"),
        (torchqn.BFGS, {"max_eval": 0}, "max_eval"),
        (torchqn.BFGS, {"tolerance_grad": float("nan")}, "tolerance_grad"),
        (torchqn.BFGS, {"c1": 0.95}, "c1 < c2"),
        (torchqn.BFGS, {"line_search_fn": "trust_region"}, "one of 'strong_wolfe'"),
        (torchqn.BFGS, {"h0": "eye"}, "'identity'"),
        (torchqn.BFGS, {"h0": 0}, "positive number"),
        (torchqn.BFGS, {"h0": [[1, 2], [2, 1]]}, "positive definite"),
        (torchqn.BFGS, {"h0": [1, 2, 3]}, "2 trainable numbers"),
        (torchqn.BFGS, {"max_memory": -1}, "max_memory"),
        (torchqn.BFGS, {"process_group": "world"}, "init_process_group"),
        (torchqn.LBFGS, {"history_size": -1}, "history_size"),
        (torchqn.LBFGS, {"form": "loop"}, "'two_loop'"),
        (torchqn.LBFGS, {"history_dtype": torch.half}, "torch.float32"),
        (torchqn.LBFGS, {"h0": "hessian"}, "Use BFGS"),
        (torchqn.BroydenClass, {"phi": 2}, "phi must lie"),
        (torchqn.Greenstadt, {"weight": "hessian"}, "'inverse_hessian'"),
        (torchqn.Newton, {"h0": 1.0}, "Leave h0 out"),
    ],
)
def test_bad_options(make, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make([parameter(1, 2)], **options)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"params": [parameter(1)], "lr": 0.1}, "lr differs between parameter groups"),
        ({"params": [parameter(1)], "max_itr": 3}, "Did you mean 'max_iter'"),
        ({"params": [torch.ones(1, device="meta")]}, r"several devices \(cpu, meta\)"),
    ],
)
def test_a_bad_group_is_not_added(group, message):
    optimizer = torchqn.LBFGS([parameter(1)])
    with pytest.raises(ValueError, match=message):
        optimizer.add_param_group(group)
    assert len(optimizer.param_groups) == 1


def test_options_edited_later_are_checked_too():
    x = parameter(-1.2, 1)
    optimizer = torchqn.LBFGS([x])
    optimizer.param_groups[0]["max_iter"] = -1
    with pytest.raises(ValueError, match="max_iter"):
        optimizer.step(closure_of(rosenbrock, x))
    assert torch.equal(x, vector(-1.2, 1))


def test_a_matrix_that_cannot_fit_is_refused_at_once():
    x = torch.zeros(3_000_000, requires_grad=True)
    with pytest.raises(MemoryError, match=r"3,000,000 parameters needs 32\.8 TiB.*Use LBFGS"):
        torchqn.BFGS([x])
    with pytest.raises(MemoryError, match="inverse_hessian"):
        torchqn.LBFGS([x]).inverse_hessian()
    torchqn.BFGS([x], max_memory=1e15)  # allocates nothing yet


def test_max_memory_also_holds_for_parameters_that_join_later():
    x, big = parameter(-1.2, 1), torch.zeros(100, dtype=torch.float64, requires_grad=True)
    optimizer = torchqn.BFGS([x], max_memory=10_000)
    optimizer.add_param_group({"params": [big]})
    with pytest.raises(MemoryError, match=r"max_memory is 9\.8 KiB"):
        optimizer.step(closure_of(rosenbrock, x))
    assert torch.equal(x, vector(-1.2, 1))
