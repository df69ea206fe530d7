"""What the one loop promises for every method: tolerances, and rows that end as if alone."""

from itertools import pairwise

import pytest
import torch

import torchqn
from tests.helpers import assert_near, closure_of, convex, every_kind, parameter, rosenbrock
from torchqn import Status

T = torch.linspace(0, 1, 24, dtype=torch.float64)
Y = (2 * T).exp() + (40 * T).sin()


def misfit(p, scale=1.0):
    return scale * (p[..., :1] * (p[..., 1:] * T).exp() - Y)


@every_kind
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_tolerance_relative_stops_at_the_first_small_gain(make, scale):
    x, losses = parameter(*[0] * 8), []
    optimizer = make([x], tolerance_relative=1e-4)
    optimizer.register_iteration_hook(lambda _, iteration: losses.append(iteration.loss))
    result = optimizer.solve(closure_of(lambda: scale * (convex(8)(x) + 1)))
    gains = [1 - after / before for before, after in pairwise(losses)]
    assert result.status is Status.CHANGE_TOLERANCE
    assert gains[-1] <= 1e-4 < min(gains[:-1])
    assert result.fun < 1.01 * scale


def by_optimizer(scale, **options):
    x = parameter(1, 0)
    return torchqn.LevenbergMarquardt([x], **options).solve(lambda: misfit(x, scale))


def by_batch(scale, **options):
    start = T.new_tensor([[1, 0]])
    return torchqn.minimize_batch(lambda p: misfit(p, scale).square().sum(1), start, **options)


@pytest.mark.parametrize(
    "solve",
    [
        by_optimizer,
        by_batch,
        lambda scale, **o: torchqn.least_squares(misfit, [1.0, 0], args=scale, **o),
        lambda scale, **o: torchqn.least_squares_batch(misfit, [[1.0, 0]], args=scale, **o),
    ],
)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_tolerance_relative_saves_calls_at_any_scale(solve, scale):
    rough, exact = solve(scale, tolerance_relative=1e-5), solve(scale)
    assert rough.status in (Status.CHANGE_TOLERANCE, (Status.CHANGE_TOLERANCE,))
    assert rough.n_eval < exact.n_eval
    assert_near(rough.x, exact.x, 1e-2)


def polynomial_fits(count):
    """In float32, well and badly conditioned in turn."""
    t = T.float()
    bases = torch.vander(t + 1, 6), torch.linalg.qr(torch.randn(24, 6)).Q, torch.vander(t, 6)
    matrices = torch.stack([bases[row % 3] for row in range(count)])
    return matrices, torch.sin(3 * t + 6 * torch.rand(count, 1)) + torch.randn(count, 24) / 100


def squares(x, matrices, y):
    return ((matrices * x[:, None]).sum(dim=2) - y).square().sum(dim=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_a_batch_that_is_examined_in_chunks_ends_as_it_would_in_one_piece(method, monkeypatch):
    data, start = polynomial_fits(9), torch.zeros(9, 6)
    whole = torchqn.minimize_batch(squares, start, method, batch_args=data)
    monkeypatch.setattr("torchqn.batch.scheduler.rows_at_once", lambda n: 1)
    chunked = torchqn.minimize_batch(squares, start, method, batch_args=data)
    assert whole.status == chunked.status
    assert torch.equal(whole.n_eval, chunked.n_eval)
    assert_near(whole.fun / chunked.fun, 1, 1e-6)


def test_no_row_waits_for_a_slow_one():
    starts, last_call, calls = torch.ones(4, 30, dtype=torch.float64) + 1e-3, {}, 0
    starts[0] = -1.2

    def losses(x, names):
        nonlocal calls
        calls += 1
        last_call.update(dict.fromkeys(names.tolist(), calls))
        return torch.where(names == 0, torch.vmap(rosenbrock)(x), (x - 2).cosh().sum(dim=1))

    result = torchqn.minimize_batch(losses, starts, batch_args=torch.arange(4))
    assert result.success.all()
    assert calls > 150
    assert all(last_call[row] <= 1.5 * result.n_eval[row] for row in (1, 2, 3))


def test_an_error_in_one_row_shortens_no_other_row_s_step():
    def losses(x, weights):
        roots = torch.linalg.cholesky(x[:, :, None])[:, 0]
        return (weights * x - 2 * roots.log()).sum(dim=1)

    weights = torch.tensor([[50.0], [0.1], [0.2]], dtype=torch.float64)
    together = torchqn.minimize_batch(losses, [[3.0]] * 3, batch_args=weights)
    apart = torchqn.minimize_batch(losses, [[3.0]] * 2, batch_args=weights[1:])
    assert_near(together.x * weights, 1, 1e-9)
    assert torch.equal(together.n_iter[1:], apart.n_iter)


@pytest.mark.slow
def test_a_batch_takes_no_more_calls_than_one_problem():
    pairs = torch.triu_indices(27, 27, 1)

    def energies(x):
        atoms = x.view(len(x), 27, 3)
        r6 = (atoms[:, pairs[0]] - atoms[:, pairs[1]]).square().sum(dim=2) ** -3
        return (r6 * r6 - r6).sum(dim=1)

    sites = 1.1 * torch.cartesian_prod(*[torch.arange(3.0, dtype=torch.float64)] * 3).flatten()
    starts, options = sites + 0.1 * torch.randn(5, 81), {"tolerance_grad": 1e-3}
    alone = [torchqn.minimize(lambda x: energies(x[None])[0], x, **options).n_eval for x in starts]
    assert torchqn.minimize_batch(energies, starts, **options).n_eval.sum() <= 1.5 * sum(alone)


@pytest.mark.slow
def test_float32_rows_that_creep_up_to_a_bound_converge():
    b = torch.tensor([0, 10, 20, 30, 50, 80, 100, 150, 200, 400, 600, 800.0])
    low, high = torch.tensor([0, 0, 0.005, 0]), torch.tensor([2, 1, 0.3, 0.005])

    def model(p):
        return p[:, :1] * torch.lerp((-b * p[:, 3:]).exp(), (-b * p[:, 2:3]).exp(), p[:, 1:2])

    truth = torch.tensor([1, 0.02, 0.01, 5e-4]) + torch.rand(2000, 4) * torch.tensor(
        [0, 0.3, 0.1, 1e-3]
    )
    data = model(truth) + torch.randn(2000, 12) / 20
    starts = torch.tensor([1, 0.1, 0.03, 0.001]).expand(2000, 4)
    result = torchqn.minimize_batch(
        lambda p, y: (model(p) - y).square().sum(dim=1), starts, batch_args=data, bounds=(low, high)
    )
    assert result.success.all()


def test_bfgs_with_room_for_one_matrix_a_row_still_solves():
    starts = torch.zeros(3, 10, dtype=torch.float64)
    result = torchqn.minimize_batch(torch.vmap(convex(10)), starts, max_memory=3 * 100 * 8)
    assert_near(result.x, 1, 1e-7)
