"""General constraints, against known optima and SciPy."""

import copy
import io
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch import nn

import torchqn
from tests.helpers import assert_near, vector
from torchqn import Constraint, Status

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@both_dtypes
@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
@pytest.mark.parametrize(
    ("origin", "unit", "of_loss", "of_product"),
    [
        (0, 1, 1, 1),
        (0, 1e-6, 1e8, 1e-9),
        (0, 1e6, 1e-9, 1e7),
        (30, 1, 1, 1),
        (0, [1, 1e3, 1e-3, 9], 1, 1),
    ],
)
def test_hock_and_schittkowskis_71_in_any_units(dtype, method, origin, unit, of_loss, of_product):
    unit = torch.tensor(unit, dtype=dtype)

    def plain(x):
        return (x - origin) / unit

    found = torchqn.minimize(
        lambda x: of_loss * ((z := plain(x))[0] * z[3] * z[:3].sum() + z[2]),
        origin + unit * torch.tensor([1, 5, 5, 1]),
        method,
        bounds=(origin + unit, origin + 5 * unit),
        constraints=[
            Constraint(lambda x: of_product * plain(x).prod(), lower=25 * of_product),
            Constraint(lambda x: plain(x).square().sum(), 40, 40),
        ],
    )
    assert found.success
    assert_near(
        plain(found.x),
        [1, 4.74299963, 3.82114998, 1.37940829],
        max(1e-7, 3e3 * torch.finfo(dtype).eps),
    )
    scaled = [found.multipliers[0] * of_product / of_loss, found.multipliers[1] / of_loss]
    assert_near(torch.stack(scaled), [-0.5522937, 0.1614686], 2e-3)


@pytest.mark.parametrize("seed", [0, 3, 6])
def test_many_equalities_on_a_device(device, seed):
    torch.manual_seed(seed)
    matrix, right = torch.randn(70, 150), torch.randn(70)
    a, b = matrix.to(device), right.to(device)
    found = torchqn.minimize(
        lambda x: x @ x, torch.zeros(150).to(device), constraints=Constraint(a.mv, b, b)
    )
    assert found.success
    assert_near(found.x.cpu(), matrix.pinverse() @ right, 1e-4)
    assert_near((found.grad + found.multipliers[0] @ a).cpu(), 0, 1e-3)


@both_dtypes
@pytest.mark.parametrize(
    ("fun", "start", "constraints", "best"),
    [
        (torch.sum, [0, 0], [(lambda x: x @ x, 2, 2)], [-1, -1]),
        (lambda x: x @ x + x[0] ** 2, [0, 0], [(lambda x: x @ x, 1, 1)], [0, 1]),
        (lambda x: x @ x, [3, 1], [(torch.sum, 1, 1)] * 2 + [(torch.mean, 0.5, None)], [0.5, 0.5]),
        (lambda x: (x + 1) @ (x + 1), [3, 1], [(lambda x: x, 0, None)], [0, 0]),
        (lambda x: x[1] ** 2 - x[0] ** 4, [0.5, 1], [(lambda x: x[0], -2, 2)], [2, 0]),
        (lambda x: 0.0, [3], [(torch.square, 4, 4)], [2]),
    ],
    ids=["no normal", "no slope at all", "redundant", "at zero", "unbounded outside", "no loss"],
)
def test_awkward_problems(dtype, fun, start, constraints, best):
    given = [Constraint(*each) for each in constraints]
    found = torchqn.minimize(fun, torch.tensor(start, dtype=dtype), constraints=given)
    assert found.success
    assert_near(found.x.abs(), np.abs(best).tolist(), 1e3 * torch.finfo(dtype).eps)


@both_dtypes
@pytest.mark.parametrize(
    ("constraint", "bounds"),
    [
        (Constraint(lambda x: x @ x, upper=-1), None),
        (Constraint(torch.sum, lower=3), (0, 1)),
        (Constraint(lambda x: torch.stack([x[0], -x @ x]), [1.001, -1]), None),
    ],
)
def test_no_feasible_point(dtype, constraint, bounds):
    given = [Constraint(lambda x: x[1], lower=-5), constraint]
    found = torchqn.minimize(torch.sum, vector(3, 1).to(dtype), bounds=bounds, constraints=given)
    assert (found.status, found.success) == (Status.INFEASIBLE, False)
    assert "worst is constraint 1" in found.message


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "eq", "fun": lambda x, total: np.sum(x) - total, "args": (1,)},
        [{"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}],
        scipy.optimize.LinearConstraint([[1, 2, 0], [0, 1, -1]], [-np.inf, 0.2], [1, 0.2]),
        scipy.optimize.LinearConstraint(scipy.sparse.eye_array(2, 3), ub=0.4),
        scipy.optimize.NonlinearConstraint(lambda x: [np.exp(x[0]) + x[1], x[2]], 0, [2, 0.05]),
    ],
)
def test_scipys_forms(constraints):
    given = {"method": "trust-constr", "constraints": constraints, "tol": 1e-10}
    ours, theirs = (
        lib.minimize(scipy.optimize.rosen, [0.1, 0.1, 0], **given)
        for lib in (torchqn, scipy.optimize)
    )
    assert ours.success
    assert np.allclose(ours.x, theirs.x, atol=1e-3)


def test_maximize():
    found = torchqn.minimize(
        lambda p: -(p * p.log()).sum(),
        [0.1, 0.5, 0.2],
        bounds=(0, 1),
        maximize=True,
        constraints=Constraint(torch.sum, 1, 1),
    )
    assert found.fun == pytest.approx(np.log(3))
    assert_near(found.grad + found.multipliers[0], 0, 1e-10)


def test_a_wrong_jacobian_is_no_success():
    wrong = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1, "jac": lambda x: [1, 1.2]}
    assert not torchqn.minimize(lambda x: x @ x, [1, 1], constraints=wrong).success


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": Constraint(torch.sum, 2, 1)}, "Constraint 0 has lower > upper"),
        ({"constraints": Constraint(torch.log, 0)}, r"Constraint 0, entry \[1\], is not finite"),
        ({"constraints": Constraint(lambda x: x > 0, 0)}, "no comparison"),
        ({"constraints": Constraint(lambda x: x, [0, 0, 0])}, "must broadcast"),
        ({"constraints": torch.sum}, "must be a Constraint"),
        ({"constraints": Constraint(torch.sum, 0), "differentiable": True}, "does not work"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchqn.minimize(lambda x: x @ x, [1, -1], **options)


def pinned_network(**options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 6), nn.Tanh(), nn.Linear(6, 1)).double()
    return model, torchqn.AugmentedLagrangian(model.parameters(), **options)


def train(model, optimizer, steps):
    x = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None]

    def closure():
        misfit = (model(x) - x.exp()).square().mean()
        return misfit + 1e-3 * sum(p.square().sum() for p in model.parameters()), [
            Constraint(model(x[[0, -1]]), 1, 1)
        ]

    for _ in range(steps):
        optimizer.step(closure)
    return optimizer.result


@pytest.mark.slow
@pytest.mark.parametrize("inner", [torchqn.LBFGS, torchqn.SSBroyden])
def test_a_network_keeps_its_ends(inner):
    assert train(*pinned_network(inner=inner), steps=60).violation < 1e-4


@pytest.mark.parametrize("way", ["state_dict", "pickle", "deepcopy"])
def test_a_run_resumes_exactly(way):
    model, optimizer = pinned_network()
    train(model, optimizer, 3)
    if way == "state_dict":
        torch.save([model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
        saved, copies = torch.load(io.BytesIO(file.getvalue()), weights_only=True), pinned_network()
        for each, state in zip(copies, saved, strict=True):
            each.load_state_dict(state)
    else:
        both = model, optimizer
        copies = pickle.loads(pickle.dumps(both)) if way == "pickle" else copy.deepcopy(both)
    assert torch.equal(train(*copies, 4).x, train(model, optimizer, 4).x)


def test_hooks_and_the_logger():
    (model, optimizer), logged = pinned_network(), {}
    writer = SimpleNamespace(
        add_scalar=lambda tag, value, _: logged.update({tag: value}), flush=int
    )
    optimizer.register_iteration_hook(lambda given, each: given is optimizer and each.n_iter == 25)
    with torchqn.TensorBoardLogger(optimizer, writer):
        assert train(model, optimizer, 2).status is Status.STOPPED
    assert all(logged[f"constraints/{name}"] > 0 for name in ("violation", "multiplier", "penalty"))


def test_a_closure_of_another_kind_changes_nothing():
    model, optimizer = pinned_network()
    with pytest.raises(TypeError, match="list of Constraint"):
        optimizer.step(lambda: model[0].weight.sum())
    assert torch.equal(train(model, optimizer, 1).x, train(*pinned_network(), 1).x)


def test_no_jacobian_is_taken_of_a_torch_function():
    calls = []
    total = Constraint(lambda x: calls.append(1) or x.sum(), 1, 1)
    assert torchqn.minimize(lambda x: x @ x, torch.zeros(2000), constraints=total).success
    assert len(calls) < 1000


@pytest.mark.parametrize(("dtype", "origin"), [(torch.float64, 1.7e12), (torch.float32, 2000)])
def test_a_violation_does_not_hide_behind_the_origin(dtype, origin):
    def solve(n, *constraints):
        start = torch.full((n,), origin, dtype=dtype)
        return torchqn.minimize(
            lambda x: (x - origin).square().sum(), start, constraints=constraints
        )

    spaced = solve(40, Constraint(torch.diff, lower=1))
    assert spaced.success
    assert_near(spaced.x - origin, torch.arange(40.0, dtype=dtype) - 19.5, 0.03)
    apart = solve(2, Constraint(torch.diff, lower=1.05), Constraint(torch.diff, upper=1))
    assert apart.status is Status.INFEASIBLE
    limits = [Constraint(torch.sum, lower=origin + 1), Constraint(torch.sum, upper=origin)]
    assert not torchqn.minimize(torch.sum, torch.zeros(1, dtype=dtype), constraints=limits).success


def test_rounding_that_the_terms_do_not_show():
    hidden = Constraint(lambda x: (x.sum() + 1e4) - 1e4, 0.3, 0.3)
    found = torchqn.minimize(lambda x: x @ x, [1.0, 2.0], constraints=hidden)
    assert found.success
    assert_near(found.x, [0.15, 0.15], 1e-10)


@both_dtypes
@pytest.mark.parametrize("ratio", [1e2, 1e3, 1e4])
def test_a_first_penalty_that_is_far_too_high(dtype, ratio):
    unit, target = vector(1 / ratio, ratio).to(dtype), vector(2, 1).to(dtype)
    found = torchqn.minimize(
        lambda x: (x / unit - target).square().sum(),
        0 * unit,
        constraints=[
            Constraint(lambda x: (x / unit)[0] ** 2 - (x / unit)[1], upper=0),
            Constraint(lambda x: (x / unit).sum(), upper=2),
        ],
    )
    assert found.success
    assert_near(found.x / unit, [1, 1], 1e-4)


@both_dtypes
def test_a_start_at_the_maximum(dtype):
    circle = Constraint(lambda x: x @ x, 1, 1)
    found = torchqn.minimize(lambda x: x[0], vector(1, 0).to(dtype), constraints=circle)
    assert found.fun == pytest.approx(-1, rel=1e-5)


@pytest.mark.slow
def test_isotonic_regression():
    y = np.linspace(0, 1, 200) + 0.3 * np.random.default_rng(0).normal(size=200)
    data, rising = torch.tensor(y), Constraint(torch.diff, lower=0)
    found = torchqn.minimize(lambda x: (x - data).square().sum(), data, constraints=rising)
    assert found.success
    assert np.allclose(found.x, scipy.optimize.isotonic_regression(y).x, atol=1e-9)


@pytest.mark.slow
def test_an_endless_fall_is_no_success():
    parabola = Constraint(lambda x: x[1] - x[0] ** 2, lower=0)
    run = torchqn.minimize(lambda x: -x[0], torch.zeros(2), constraints=parabola, max_iter=1500)
    assert not run.success
    limits = [Constraint(lambda x: x[1], lower=2), Constraint(lambda x: x[1], upper=1)]
    for given, status in ((limits, Status.INFEASIBLE), (limits[:1], Status.UNBOUNDED)):
        assert torchqn.minimize(lambda x: x[0], [0.0, 0.0], constraints=given).status is status


@pytest.mark.slow
@both_dtypes
def test_one_optimizer_for_many_problems(dtype):
    x = torch.ones(2, dtype=dtype, requires_grad=True)
    optimizer = torchqn.AugmentedLagrangian([x])

    def project(target, squared_radius):
        def closure():
            return (x - target).square().sum(), [Constraint(x @ x, upper=squared_radius)]

        return optimizer.solve(closure, max_iter=300)

    assert project(x.detach().clone(), -1).status is Status.INFEASIBLE
    for angle in torch.linspace(0, 1, 10, dtype=dtype):
        direction, radius = torch.stack([angle.cos(), angle.sin()]), 1 + float(angle)
        found = project(3 * direction, radius**2)
        assert found.success
        assert found.n_iter < 60
        assert_near(found.x, radius * direction, 1e-5)


@pytest.mark.parametrize("fault", ["nan", "backward"])
def test_a_refused_step_leaves_nothing_behind(fault):
    model, optimizer = pinned_network()

    def closure():
        loss = model[0].weight.square().sum()
        if fault == "backward":
            loss.backward()
        return loss * (np.nan if fault == "nan" else 1), [Constraint(model[0].bias[:2, None], 0, 0)]

    with pytest.raises((TypeError, ValueError), match=r"not finite|must not call backward"):
        optimizer.step(closure)
    with torch.no_grad():
        assert torch.equal(train(model, optimizer, 1).x, train(*pinned_network(), 1).x)


def test_torchs_hooks_see_the_checkpoint():
    (model, optimizer), seen = pinned_network(), []
    train(model, optimizer, 1)
    optimizer.register_state_dict_post_hook(lambda _, saved: seen.append("multipliers" in saved))
    optimizer.register_load_state_dict_post_hook(lambda given: seen.append(given is optimizer))
    optimizer.load_state_dict(optimizer.state_dict())
    assert seen == [True, True]


@pytest.mark.slow
def test_the_penalty_follows_the_curvature_of_the_loss():
    """A loss of second derivatives is far stiffer after training than at the start."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).double()
    x, ends = torch.linspace(0, 1, 40).double()[:, None].requires_grad_(), vector(0, 1)[:, None]

    def residuals():
        (first,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
        (second,) = torch.autograd.grad(first.sum(), x, create_graph=True)
        return (second + 400 * (20 * x).sin()).view(-1)

    def trace(values):
        options = {"retain_graph": True, "materialize_grads": True}
        rows = (torch.autograd.grad(v, list(model.parameters()), **options) for v in values)
        return sum(part.square().sum() for row in rows for part in row)

    optimizer = torchqn.AugmentedLagrangian(model.parameters())
    optimizer.solve(lambda: (residuals().square().mean(), [Constraint(model(ends), 0, 0)]), 400)
    penalty = optimizer.state_dict()["multipliers"]["penalties"].mean() * trace(model(ends))
    assert 0.03 < penalty / (2 * trace(residuals()) / 40) < 1000


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_chain_that_falls_through_a_table_begins_again(seed):
    """A joint on each side of the table cannot be moved back by any small step."""
    ends, centre = vector(-1, 0, 1, 0).view(2, 2), vector(0.3, -1.1)

    def links(joints):
        return torch.cat([ends[:1], joints, ends[1:]]).diff(dim=0).norm(dim=1)

    torch.manual_seed(seed)
    x = torch.linspace(-1, 1, 41).double()[1:-1]
    start = torch.stack([x, (x * x - 1) / 2], dim=1) + 1e-3 * torch.randn(39, 2).double()
    given = [Constraint(links, 0.075, 0.075), Constraint(lambda j: (j - centre).norm(dim=1), 0.45)]
    found = torchqn.minimize(lambda joints: joints[:, 1].sum(), start, constraints=given)
    assert found.success
    assert_near(links(found.x), 0.075, 1e-12)
    assert (found.x - centre).norm(dim=1).min() > 0.45 - 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "distance"), [(6, 1.0), (8, 1e-3), (30, 3e4)])
def test_the_multipliers_settle_a_trajectory_that_starts_at_rest(steps, distance):
    """The least effort for a unit mass and time is 12 d², times k²/(k² − 1) with k steps."""

    def dynamics(z):
        position, speed, force = z.split([steps + 1, steps + 1, steps])
        ends = torch.stack([position[0], speed[0], position[-1] - distance, speed[-1]])
        return torch.cat([position.diff() - speed[:-1] / steps, speed.diff() - force / steps, ends])

    start = torch.zeros(3 * steps + 2, dtype=torch.float64)
    constraint = Constraint(dynamics, 0, 0)
    result = torchqn.minimize(
        lambda z: z[-steps:].square().mean(), start, "lbfgs", constraints=constraint
    )
    assert result.success
    assert result.fun == pytest.approx(12 * distance**2 / (1 - steps**-2), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_multipliers_call_a_contradictory_linear_program_infeasible(dtype, seed):
    generator = torch.Generator().manual_seed(seed)
    cost, normal, start = torch.randn(3, 4, dtype=dtype, generator=generator)
    sides = [Constraint(normal.dot, lower=1), Constraint(normal.dot, upper=0)]
    result = torchqn.minimize(cost.dot, start, "lbfgs", constraints=sides)
    assert result.status is Status.INFEASIBLE
