"""Every kind of parameter and closure that torch allows."""

import pytest
import torch
from torch import nn

import torchqn
from tests.helpers import assert_near, closure_of, every_kind, parameter, rosenbrock, vector


def fit(make, parameters, targets, given=None):
    """Pull each parameter to its target, with unequal weights."""

    def loss():
        gaps = [(p - t).abs().square().flatten() for p, t in zip(parameters, targets, strict=True)]
        gaps = torch.cat(gaps)
        return gaps @ torch.linspace(1, 5, len(gaps), dtype=gaps.dtype)

    return make(given or parameters).solve(closure_of(loss))


@every_kind
def test_strides_are_kept(make):
    parameters = [
        torch.randn(3, 4).double().T,
        torch.randn(2, 3, 2, 2).double().to(memory_format=torch.channels_last),
        torch.randn(9).double()[::3],
    ]
    strides, targets = [p.stride() for p in parameters], [torch.randn(p.shape) for p in parameters]
    result = fit(make, [p.requires_grad_() for p in parameters], targets)
    assert [p.stride() for p in parameters] == strides
    assert_near(result.x, torch.cat([t.flatten() for t in targets]), 1e-10)
    assert torch.equal(result.x[:12].view(4, 3), parameters[0])


@every_kind
def test_complex_scalar_and_mixed_parameters(make):
    parameters = [
        torch.zeros(2, 2, dtype=torch.complex128).T,
        torch.zeros((), dtype=torch.complex64),
        torch.zeros((), dtype=torch.float64),
        torch.zeros(3),
    ]
    targets = [torch.randn_like(p) for p in parameters]
    assert fit(make, [p.requires_grad_() for p in parameters], targets).success
    for p, target in zip(parameters, targets, strict=True):
        assert_near(p, target, 1e-5)


@every_kind
@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_frozen_unused_empty_and_tied_parameters(make):
    used, unused, frozen, empty = parameter(0, 0), parameter(7), vector(5), parameter()
    given = [empty, frozen, used, torch.tensor([1]), unused, used]
    result = fit(make, [used, frozen], [vector(1, 2), vector(0)], given)
    assert result.success
    assert_near(result.x, [1, 2, 7], 1e-10)
    assert (frozen.item(), unused.item()) == (5, 7)


@every_kind
def test_sparse_gradients_and_named_parameters(make):
    table, rows = nn.Embedding(4, 2, sparse=True).double(), torch.tensor([0, 2, 2])
    before = table.weight.detach().clone()
    closure = closure_of(lambda: (table(rows) - 1).square().sum())
    assert make(table.named_parameters()).solve(closure).success
    assert_near(table.weight[::2], 1, 1e-10)
    assert_near(table.weight[1::2], before[1::2], 1e-14)


@every_kind
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_keeps_its_state_in_float32(make, dtype):
    x, target = torch.zeros(6, dtype=dtype, requires_grad=True), torch.linspace(-1, 2.1, 6)
    optimizer = make([x])
    result = optimizer.solve(closure_of(lambda: (x - target) ** 2 @ torch.arange(1.0, 7)))
    assert result.success
    assert_near(x, target, 3 * torch.finfo(dtype).eps)
    assert (x.dtype, optimizer.inverse_hessian().dtype) == (dtype, torch.float32)


@every_kind
def test_autocast_around_a_step_is_autocast_inside_the_closure(make):
    inputs, models = torch.randn(64, 4), [nn.Linear(4, 1), nn.Linear(4, 1)]
    models[1].load_state_dict(models[0].state_dict())

    def loss(model):
        outputs = model(inputs)
        assert outputs.dtype == torch.bfloat16
        return (outputs.float() - inputs.sum(dim=1, keepdim=True)).square().mean()

    autocast = torch.autocast("cpu", torch.bfloat16)
    make(models[0].parameters()).solve(closure_of(autocast(loss), models[0]))
    with autocast:
        make(models[1].parameters()).solve(closure_of(loss, models[1]))
    assert_near(models[0].weight, 1, 0.02)
    assert torch.equal(models[0].weight, models[1].weight)


@every_kind
@pytest.mark.parametrize("convert", [torch.Tensor.item, lambda t: t.detach().numpy(), torch.ravel])
def test_a_closure_may_return_any_scalar_and_forget_zero_grad(make, convert):
    x = parameter(-1.2, 1)
    x.grad = vector(1e6, 1e6)
    assert make([x]).solve(lambda: convert(closure_of(rosenbrock, x)())).success
    assert_near(x, 1, 1e-10)


@every_kind
def test_a_closure_may_assign_gradients_itself(make):
    x, y = vector(0, 0), parameter(0)

    def closure():
        x.grad, y.grad = 2 * (x - 3), 2 * (y.detach() - 4)
        return (x - 3).square().sum() + (y - 4).square().sum()

    assert_near(make([x, y]).solve(closure).x, [3, 3, 4], 1e-10)


def test_a_gradient_that_the_closure_owns_is_never_written_to():
    x, slopes = parameter(1), [vector(-1), vector(2)]

    def closure():
        x.grad = slopes[bool(x > 0.3)]
        return (x.detach() - 0.3) * x.grad

    assert_near(torchqn.LBFGS([x]).solve(closure).x, 0.3, 1e-12)
    assert [slope.item() for slope in slopes] == [-1, 2]


@pytest.mark.slow
def test_a_compiled_model():
    model, inputs = nn.Linear(3, 1).double(), torch.randn(20, 3).double()
    compiled = torch.compile(model, backend="aot_eager")
    closure = closure_of(lambda: (compiled(inputs)[:, 0] - inputs[:, 0]).square().sum())
    for make in (torchqn.LBFGS, torchqn.Newton):
        model.reset_parameters()
        assert_near(make(compiled.parameters()).solve(closure).x, [1, 0, 0, 0], 1e-10)


@every_kind
def test_groups_form_one_vector(make):
    a, b, x = parameter(-1.2), parameter(1), parameter(-1.2, 1)
    grouped = make([{"params": [a], "name": "first"}, {"params": [b]}])
    grouped.step(closure_of(lambda: rosenbrock(torch.cat([a, b]))))
    make([x]).step(closure_of(rosenbrock, x))
    assert torch.equal(grouped.result.x, x)


@every_kind
def test_parameters_may_join_and_change_dtype_in_mid_run(make):
    first, late = nn.ParameterList([torch.zeros(2), torch.zeros(1)]), parameter(0)
    first[1].requires_grad_(False)
    closure = closure_of(lambda: rosenbrock(torch.cat([*first, late])))
    optimizer = make(first.parameters(), max_iter=3)
    for change in (first.double, first.requires_grad_):
        optimizer.step(closure)
        assert first[1].item() == 0
        change()
    optimizer.step(closure)
    optimizer.add_param_group({"params": [late]})
    assert_near(optimizer.solve(closure).x, [1, 1, 1, 1], 1e-10)
