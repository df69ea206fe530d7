"""The fast path against textbook formulas, and the properties that define each method."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import outer
from torch.linalg import inv

import torchqn
from tests.helpers import assert_near, closure_of, convex, iterates, spd, vector
from torchqn.core.curvature import Secant
from torchqn.core.ranks import Ranks
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space
from torchqn.curvature import updates
from torchqn.curvature.dense import DenseInverseHessian
from torchqn.curvature.trust_region import DirectSR1
from torchqn.curvature.updates import Rule


def direct_class(h, s, y, phi):
    b = inv(h)
    bs, v = b @ s, y / (y @ s) - b @ s / (s @ b @ s)
    b = b - outer(bs, bs) / (s @ bs) + outer(y, y) / (y @ s) + phi * (s @ bs) * outer(v, v)
    return inv(b)


def direct_sr1(h, s, y):
    q = y - inv(h) @ s
    return inv(inv(h) + outer(q, q) / (q @ s))


def self_scaled_bfgs(h, s, y):
    return direct_class(h / min(1, y @ s / (s @ inv(h) @ s)), s, y, 0)


def self_scaled_broyden(matrix, s, y):
    h, b = float(y @ matrix @ y / (y @ s)), float(s @ inv(matrix) @ s / (y @ s))
    a = b * h - 1
    rho = min(1, h * (1 - math.sqrt(a / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + theta * a
    kappa, shrink = sigma ** (1 / (1 - len(s))), min(1, 1 / b)
    tau = min(shrink * kappa, sigma) if theta <= 0 else shrink * min(kappa, 1 / theta)
    return direct_class(matrix / tau, s, y, theta)


def projection(h, s, y, c):
    """The least change, written as a projection of the old matrix and one that fits."""
    keep = torch.eye(len(s)) - outer(c, y) / (c @ y)
    fits = outer(s, s) / (y @ s)
    return fits + keep @ (h - fits) @ keep.T


CASES = {
    "bfgs": (Rule(updates.bfgs), partial(direct_class, phi=0)),
    "dfp": (Rule(updates.dfp), partial(direct_class, phi=1)),
    "class": (Rule(partial(updates.broyden_class, phi=0.3)), partial(direct_class, phi=0.3)),
    "ssbfgs": (Rule(updates.self_scaled_bfgs), self_scaled_bfgs),
    "ssbroyden": (Rule(updates.self_scaled_broyden), self_scaled_broyden),
    "sr1": (Rule(updates.sr1, lambda y, hy, r: r), direct_sr1),
    "greenstadt-I": (
        Rule(updates.greenstadt, lambda y, hy, r: y),
        lambda h, s, y: projection(h, s, y, y),
    ),
    "greenstadt-H": (
        Rule(updates.greenstadt, lambda y, hy, r: hy),
        lambda h, s, y: projection(h, s, y, h @ y),
    ),
}


def space(n):
    return Space(n, torch.float64, torch.empty(0).device, Ranks())


def started(rule, h0):
    curvature = DenseInverseHessian(space(len(h0)), rule)
    curvature.begin(InitialMatrix(h0, 1.0, adaptive=False))
    return curvature


def teach(curvature, d, step, g, y, chained=True):
    ys, sbs = float(step * y @ d), float(-step * step * g @ d)
    return curvature.update(Secant(d, step, g, g + y, ys, sbs, 1.0, chained), g + y)


@pytest.mark.parametrize("name", CASES)
@given(seed=st.integers(0, 999), n=st.integers(2, 9), step=st.floats(0.05, 4), chain=st.booleans())
def test_update_is_the_textbook_one(name, seed, n, step, chain):
    (rule, textbook), h, hessian = CASES[name], spd(n, seed, 10) / 4, spd(n, seed + 1, 10) / 3
    curvature, g = started(rule, h), spd(n, seed + 2)[0]
    d = curvature.direction(g).vector
    s, y = step * d, step * hessian @ d
    following = teach(curvature, d, step, g, y, chain)
    new = curvature.inverse_hessian()
    size = float(new.abs().max())

    assert_near(new, textbook(h, s, y), 1e-9 * size)
    assert_near(new @ y, s, 1e-11 * size * y.norm())
    assert_near(new, new.T, 1e-13 * size)
    assert_near(following.vector, -new @ (g + y), 1e-11 * size * (g.norm() + y.norm()))
    assert following.slope == pytest.approx(float(following.vector @ (g + y)), rel=1e-7)
    assert rule.weight or torch.linalg.eigvalsh(new)[0] > 0


@pytest.mark.parametrize("name", ["bfgs", "ssbfgs", "ssbroyden"])
def test_deferred_updates_add_up_across_folds(name):
    (rule, textbook), n = CASES[name], 200
    h, hessian = torch.eye(n, dtype=torch.float64) / 50, spd(n)
    curvature, g = started(rule, h), torch.randn(n, dtype=torch.float64)
    d = curvature.direction(g).vector
    for _ in range(15):
        y = hessian @ d * 0.5
        h = textbook(h, 0.5 * d, y)
        d, g = teach(curvature, d, 0.5, g, y).vector, g + y
        assert_near(curvature.inverse_hessian(), h, 1e-10)


@pytest.mark.parametrize("name", ["bfgs", "dfp", "class"])
@given(seed=st.integers(0, 999), n=st.integers(2, 6))
def test_exact_searches_give_conjugate_gradients_and_the_inverse(name, seed, n):
    hessian, g = spd(n, seed, 10), spd(n, seed + 1)[0]
    curvature = started(CASES[name][0], torch.eye(n, dtype=torch.float64))
    d, conjugate = curvature.direction(g).vector, -g
    for _ in range(n):
        step = float(-(g @ d) / (d @ hessian @ d))
        assert_near(step * d, (g @ g) / (conjugate @ hessian @ conjugate) * conjugate, 1e-7)
        y = step * hessian @ d
        conjugate = conjugate * ((g + y) @ (g + y)) / (g @ g) - (g + y)
        d, g = teach(curvature, d, step, g, y).vector, g + y
    assert_near(curvature.inverse_hessian(), inv(hessian), 1e-6)


@given(seed=st.integers(0, 999), n=st.integers(1, 6))
def test_sr1_finds_an_indefinite_inverse_from_any_independent_steps(seed, n):
    hessian = spd(n, seed, 10) * 3 - 3.77 * torch.eye(n)
    inverse, direct = started(CASES["sr1"][0], torch.eye(n).double()), DirectSR1(space(n))
    direct.begin(InitialMatrix(None, 1.0, adaptive=False))
    for s in spd(n, seed + 1, 3):
        teach(inverse, s, 1.0, 0 * s, hessian @ s, chained=False)
        direct.learn(s, hessian @ s)
    assert_near(inverse.inverse_hessian(), inv(hessian), 1e-7)
    assert_near(direct.inverse_hessian(), inv(hessian), 1e-7)


@pytest.mark.parametrize(
    ("name", "y"),
    [("sr1", (0.5, 0.5 + 1e-12)), ("sr1", (1.0, 0.0)), ("bfgs", (-1.0, 2.0)), ("dfp", (0.0, 1.0))],
)
def test_an_unsafe_pair_is_skipped(name, y):
    curvature, s = started(CASES[name][0], torch.eye(2).double()), vector(1, 0)
    assert teach(curvature, s, 1.0, -s, vector(*y), chained=False) is None
    assert_near(curvature.inverse_hessian(), torch.eye(2), 0)


@pytest.mark.parametrize("n", [1, 5])
def test_self_scaled_broyden_when_s_is_parallel_to_hy(n):
    h = torch.eye(n, dtype=torch.float64)
    curvature, g = started(CASES["ssbroyden"][0], h), torch.ones(n, dtype=torch.float64)
    teach(curvature, curvature.direction(g).vector, 1.0, g, -g / 4)
    assert_near(curvature.inverse_hessian(), 4 * h, 1e-12)


def test_trust_region_step_follows_negative_curvature_to_the_boundary():
    model = DirectSR1(space(2))
    model.begin(InitialMatrix(None, 1.0, adaptive=False))
    model.learn(vector(0, 1), vector(0, -1))
    model.radius = 10.0
    s, length, _, predicted = model.propose(vector(1, 0.01))
    assert length == pytest.approx(10)
    assert abs(s[1]) > 9
    assert predicted == pytest.approx(float(s[0] + 0.01 * s[1] + (s[0] ** 2 - s[1] ** 2) / 2))


def test_trust_region_learns_from_a_rejected_step():
    x = vector(1).requires_grad_()
    optimizer = torchqn.SR1([x], line_search_fn="trust_region", h0=1.0)
    result = optimizer.solve(closure_of(lambda: 3.5 * x @ x), max_iter=1)
    assert result.n_eval == 3  # the start, the overshoot, and then the exact Newton step
    assert_near(x, 0, 1e-14)


@pytest.mark.parametrize("make", [torchqn.BFGS, torchqn.SR1, torchqn.SSBroyden, torchqn.LBFGS])
def test_secant_condition_holds_through_a_real_run(make):
    loss, x = convex(150), torch.zeros(150, dtype=torch.float64, requires_grad=True)
    optimizer, points = make([x], max_iter=30), []

    def check(*_):
        points.append(torch.stack([x.detach(), x.grad]))
        if len(points) > 1:
            s, y = points[-1] - points[-2]
            assert_near(optimizer.inverse_hessian() @ y, s, 1e-8 * s.norm())

    optimizer.register_iteration_hook(check)
    optimizer.step(closure_of(loss, x))
    assert len(points) == 30


@pytest.mark.parametrize(
    ("make", "same"),
    [
        (partial(torchqn.BroydenClass, phi=0), torchqn.BFGS),
        (partial(torchqn.BroydenClass, phi=1), torchqn.DFP),
        (
            partial(torchqn.Greenstadt, weight=lambda y: 3 * y),
            partial(torchqn.Greenstadt, weight="identity"),
        ),
    ],
)
def test_special_cases_coincide(make, same):
    problem = convex(6), torch.zeros(6, dtype=torch.float64), 8
    assert_near(iterates(make, *problem), iterates(same, *problem), 1e-9)
