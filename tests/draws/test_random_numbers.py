"""Which random numbers a closure sees, and what becomes of the user's own stream."""

import copy
import io
from itertools import groupby

import pytest
import torch

import torchqn
from tests.helpers import assert_near, closure_of, convex, every_kind, optimizers, parameter


def noisy_bowl(x, seen, noise=1.0):
    """Its mean is least at all ones. Notes the first of each call's random numbers."""

    def loss():
        shift = torch.randn_like(x)
        seen.append(shift[0].item())
        return convex(len(x), condition=10)(x - noise * shift)

    return closure_of(loss)


def stream_of(x, count):
    torch.manual_seed(0)
    return [torch.randn_like(x)[0].item() for _ in range(count)]


@every_kind
def test_the_draws_are_the_user_s_stream_in_order_and_it_then_goes_on(make):
    x, seen = parameter(0, 0, 0), []
    optimizer, closure = make([x]), noisy_bowl(x, seen)
    torch.manual_seed(0)
    for _ in range(6):
        optimizer.step(closure)
    draws = list(dict.fromkeys(seen))
    following = torch.randn_like(x)[0].item()
    assert len(seen) > len(draws) > 6
    assert [*draws, following] == stream_of(x, len(draws) + 1)


def test_a_hook_gets_new_numbers_and_does_not_disturb_the_draw():
    x, seen, in_hook = parameter(0, 0, 0), [], []
    optimizer = torchqn.LBFGS([x], redraw="never", max_iter=5)
    optimizer.register_iteration_hook(lambda *_: in_hook.append(torch.randn_like(x)[0].item()))
    torch.manual_seed(0)
    optimizer.step(noisy_bowl(x, seen))
    assert [*set(seen), *in_hook] == stream_of(x, 6)


@every_kind
def test_never_minimises_the_first_draw(make):
    x, seen = parameter(0, 0, 0), []
    optimizer, closure = make([x], redraw="never", max_iter=3), noisy_bowl(x, seen)
    torch.manual_seed(0)
    optimizer.step(closure)
    assert optimizer.solve(closure).success
    torch.manual_seed(0)
    assert_near(x, 1 + torch.randn_like(x), 1e-7)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("options", [{"redraw": "call"}, {"line_search_fn": None, "lr": 0.1}])
def test_call_and_fixed_steps_draw_anew_in_every_call(options):
    x, seen = parameter(0, 0, 0), []
    torch.manual_seed(0)
    torchqn.LBFGS([x], max_iter=1, **options).step(noisy_bowl(x, seen, noise=1e-3))
    assert seen == stream_of(x, len(seen))


def test_fixed_steps_on_a_random_loss_are_torch_s():
    ends = []
    for make in (torchqn.LBFGS, torch.optim.LBFGS):
        x = parameter(0, 0, 0)
        optimizer = make([x], lr=0.1, max_iter=1, line_search_fn=None)
        torch.manual_seed(0)
        x.grad = None
        optimizer.step(noisy_bowl(x, []))
        ends.append(x.detach())
    assert_near(*ends, 1e-12)


@pytest.mark.parametrize("max_iter", [1, 3, 50])
@pytest.mark.parametrize("max_eval", [2, 3, 5, 30])
def test_max_iter_and_max_eval_are_upper_limits(max_iter, max_eval):
    x, seen = parameter(0, 0, 0), []
    optimizer = torchqn.LBFGS([x], max_iter=max_iter, max_eval=max_eval)
    for _ in range(40):
        seen.clear()
        optimizer.step(noisy_bowl(x, seen))
        assert len(seen) == optimizer.result.n_eval <= max_eval
        assert optimizer.result.n_iter <= max_iter


@pytest.mark.slow
@pytest.mark.parametrize("has_new_batches", [False, True])
def test_a_step_takes_many_draws_only_if_its_data_stay_the_same(has_new_batches):
    x, seen = parameter(0, 0, 0), []
    optimizer = torchqn.LBFGS([x])
    for step in range(30):
        closure = noisy_bowl(x, seen, noise=1 + has_new_batches * (step % 3))
        seen.clear()
        optimizer.step(closure)
    draws = len(list(groupby(seen)))
    assert draws == 1 if has_new_batches else draws >= 20


@optimizers("LBFGS", "BFGS")
def test_numbers_that_do_not_change_the_loss_change_no_iterate(make):
    """A DataLoader takes a seed each time that it is iterated."""

    def run(takes_numbers):
        x = parameter(*[0] * 8)
        optimizer = make([x])
        closure = closure_of(lambda: convex(8)(x) + 0 * torch.rand(int(takes_numbers)).sum())
        optimizer.step(closure)
        return x.detach().clone(), optimizer.solve(closure)

    (middle, result), (plain_middle, plain) = run(True), run(False)
    assert torch.equal(middle, plain_middle)
    assert torch.equal(result.x, plain.x)
    assert result.success
    assert result.n_eval <= plain.n_eval + 5


@pytest.mark.slow
def test_noise_that_a_zero_start_hides_from_the_loss_is_found():
    x = parameter(0, 0, 0)
    closure = closure_of(lambda: (x * (1 + torch.randn_like(x) / 2) - 1).square().sum())
    result = torchqn.LBFGS([x]).solve(closure)
    assert result.status is torchqn.Status.NOISE_LIMIT
    assert_near(x, 1 / (1 + 0.25), 0.1)


def _through_a_file(optimizer, x):
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    twin = type(optimizer)([x])
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return twin


@pytest.mark.parametrize("redraw", ["auto", "never"])
@optimizers("LBFGS", "BFGS")
def test_a_run_resumed_after_every_step_is_the_unbroken_one(make, redraw):
    def run(is_resumed):
        torch.manual_seed(0)
        x = parameter(0, 0, 0)
        optimizer = make([x], redraw=redraw, max_iter=6)
        for _ in range(20):
            optimizer.step(noisy_bowl(x, []))
            optimizer = _through_a_file(optimizer, x) if is_resumed else optimizer
        assert (optimizer.internals.state.averaging is None) == (redraw == "never")
        return x

    assert torch.equal(run(True), run(False))


def test_a_checkpoint_is_not_changed_by_later_steps():
    x = parameter(0, 0, 0)
    optimizer = torchqn.LBFGS([x])
    optimizer.solve(noisy_bowl(x, []), max_iter=100)
    saved = optimizer.state_dict()
    before = copy.deepcopy(saved)
    optimizer.solve(noisy_bowl(x, []), max_iter=20)
    torch.testing.assert_close(saved["state"][0]["averaging"], before["state"][0]["averaging"])


def _residuals(x):
    return lambda: x - torch.randn_like(x)


def _constrained(x):
    return lambda: ((x - torch.randn_like(x)).square().sum(), [torchqn.Constraint(x[0], upper=9)])


@pytest.mark.parametrize(
    ("make", "closure_for"),
    [(torchqn.LevenbergMarquardt, _residuals), (torchqn.AugmentedLagrangian, _constrained)],
)
@pytest.mark.parametrize("redraw", ["auto", "never"])
def test_the_other_optimizers_hold_one_draw_and_succeed_only_if_it_is_meant(
    make, closure_for, redraw
):
    x = parameter(5, 5, 5)
    optimizer = make([x], redraw=redraw)
    torch.manual_seed(0)
    result = optimizer.solve(closure_for(x))
    assert result.success == (redraw == "never")
    assert ("one draw" in result.message) == (redraw == "auto")
    end = x.detach().clone()
    _through_a_file(optimizer, x).solve(closure_for(x))
    assert torch.allclose(x, end) == (redraw == "never")
    torch.manual_seed(0)
    assert_near(end, torch.randn_like(x), 1e-6)


@pytest.mark.parametrize("make", [torchqn.LBFGS, torchqn.BFGS, torchqn.LevenbergMarquardt])
def test_an_unknown_choice_is_refused(make):
    with pytest.raises(ValueError, match="redraw must be one of 'auto', 'never', 'call'"):
        make([parameter(0)], redraw="step")
