"""`history_size` for the dense methods, against the whole matrix."""

import copy
from functools import partial
from itertools import product

import pytest
import torch

import torchqn
from tests.helpers import assert_near, closure_of, convex, iterates, optimizers, rosenbrock, spd
from torchqn.curvature.reduced import deflate
from torchqn.optimizers import METHODS

REDUCIBLE = [name for name in METHODS if name not in ("LBFGS", "Newton", "Greenstadt")]
KINDS_OF_RULE = ["BFGS", "SR1", "SSBroyden"]  # definite, indefinite and self-scaled
N = 90
START = torch.linspace(-1, 0.5, N, dtype=torch.float64)
OPTIONS = {
    "plain": {},
    "diagonal": {"h0": torch.linspace(0.01, 0.1, N)},
    "matrix": {"h0": spd(N, seed=3, condition=5) / 100},
    "backtracking": {"line_search_fn": "backtracking"},
    "bounds": {"bounds": (-1, torch.linspace(0.8, 2, N))},
    "bounds and diagonal": {
        "bounds": (-1, torch.linspace(0.8, 2, N)),
        "h0": torch.linspace(0.01, 0.1, N),
    },
    "bounds and matrix": {"bounds": (-1, torch.linspace(0.8, 2, N)), "h0": spd(N, 3, 5) / 100},
}


@pytest.mark.parametrize(
    ("case", "name"),
    [
        (case, name)
        for case in OPTIONS
        for name in (REDUCIBLE if case in ("plain", "bounds") else KINDS_OF_RULE)
    ],
)
def test_until_it_is_full_the_iterates_are_the_dense_method_s(name, case):
    make = METHODS[name]
    options = OPTIONS[case]
    count = 12 if make is torchqn.SR1 else 24  # SR1 magnifies rounding
    dense, reduced = (
        iterates(make, convex(N), START, count, history_size=k, **options) for k in (None, 80)
    )
    assert_near(reduced, dense, 1e-7)


@optimizers("BFGS", "SSBroyden")
def test_so_are_the_matrix_and_its_spectrum_when_the_loss_changes_between_steps(make):
    def run(history_size):
        x = START.clone().requires_grad_()
        optimizer = make([x], max_iter=5, history_size=history_size)
        for shift in (0, 0, 0.1, 0.2, 0.2):
            optimizer.step(closure_of(lambda shift=shift: convex(N)(x - shift)))
        return x, optimizer.inverse_hessian(), optimizer.internals.state.ready_curvature.spectrum()

    for reduced, dense in zip(run(29), run(None), strict=True):
        assert_near(reduced, dense, 1e-8)


def test_gradients_that_stay_in_a_small_span_never_fill_it():
    def loss(x):
        return rosenbrock(x[:3])

    make = partial(torchqn.SSBFGS, h0="scaled")  # dropping the empty rows would end an opening
    dense, reduced = (iterates(make, loss, START, 20, history_size=k) for k in (None, 8))
    assert_near(reduced, dense, 1e-6)


@pytest.mark.parametrize("bounds", [None, (-1, torch.linspace(0.8, 2, N))], ids=["free", "bounded"])
@pytest.mark.parametrize(
    ("name", "limit", "dtype"),
    [
        *product(REDUCIBLE, [1], [torch.float32]),
        *product(KINDS_OF_RULE, [20], [torch.float32, torch.float64]),
    ],
    ids=str,
)
def test_it_converges_long_after_it_is_full(name, dtype, bounds, limit):
    make = METHODS[name]
    loss = convex(N, condition=300)
    expected = torchqn.minimize(loss, START, "lbfgs", bounds=bounds).x
    x = START.to(dtype, copy=True).requires_grad_()
    result = make([x], history_size=limit, bounds=bounds).solve(closure_of(loss, x))
    assert result.success
    assert_near(x, expected, 10 * torch.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_scale_of_a_float32_loss_does_not_matter(scale):
    result = torchqn.minimize(
        lambda x: scale * convex(N)(x), START.float(), "ssbroyden", history_size=12
    )
    assert result.success
    assert_near(result.x, 1, 1e-4)


@optimizers("BFGS", "SSBroyden", "SR1")
@pytest.mark.parametrize("max_iter", [1, 7])
def test_a_resumed_run_is_the_unbroken_one(make, max_iter):
    ends = []
    for resumes in (False, True):
        x = START.clone().requires_grad_()
        optimizer = make([x], max_iter=max_iter, history_size=8)
        for step in range(28 // max_iter):
            optimizer.step(closure_of(lambda x=x, shift=step // 3: convex(N)(x - shift / 50)))
            if resumes:
                saved, optimizer = copy.deepcopy(optimizer.state_dict()), make([x])
                optimizer.load_state_dict(saved)
        ends.append(x)
    assert torch.equal(*ends)


def test_a_checkpoint_from_before_the_option_has_the_whole_matrix():
    x = START.clone().requires_grad_()
    dense, other = torchqn.BFGS([x]), torchqn.BFGS([x], history_size=10)
    dense.step(closure_of(convex(N), x))
    saved = dense.state_dict()
    del saved["param_groups"][0]["history_size"]
    other.load_state_dict(saved)
    assert torch.equal(other.inverse_hessian(), dense.inverse_hessian())


def test_a_cut_keeps_the_direction_and_the_stiffest_curvature():
    h, g = spd(12, condition=1e6), torch.randn(12, dtype=torch.float64)
    kept, inside, gamma = deflate(h, torch.stack([g, h @ g]), 8)
    assert_near(kept @ kept.T, torch.eye(8), 1e-12)
    assert_near(kept.T @ inside @ kept @ g / (h @ g), 1, 1e-7)
    assert_near(torch.linalg.eigvalsh(inside)[:3] / torch.linalg.eigvalsh(h)[:3], 1, 0.01)
    assert torch.linalg.eigvalsh(h)[6] < gamma < 1e6


@pytest.mark.parametrize("make", [torchqn.SSBroyden, torchqn.BFGS])
def test_it_beats_lbfgs_in_the_same_memory_where_few_directions_are_stiff(make):
    matrix = torch.randn(300, 200, dtype=torch.float64) * torch.arange(1, 201) ** -1.5
    matrix = matrix @ torch.linalg.qr(torch.randn(200, 200, dtype=torch.float64)).Q

    def after(make, limit):
        x = torch.zeros(200, dtype=torch.float64, requires_grad=True)
        optimizer = make([x], history_size=limit, max_eval=300)
        return optimizer.solve(closure_of(lambda: (matrix @ (x - 1)).cosh().log().sum())).fun

    assert after(make, 30) < after(torchqn.LBFGS, 15) / 10


def test_memory_errors_name_the_option():
    x = torch.zeros(10**6, requires_grad=True)
    with pytest.raises(MemoryError, match="small history_size"):
        torchqn.SSBroyden([x])
    with pytest.raises(MemoryError, match="Lower history_size"):
        torchqn.SSBroyden([x], history_size=100, max_memory=1e8)


@pytest.mark.parametrize("make", [torchqn.BFGS, torchqn.SSBFGS, torchqn.SSBroyden])
def test_a_small_matrix_with_a_short_history(make):
    weights = torch.zeros(6, 5, dtype=torch.float64, requires_grad=True)
    loss = convex(30)
    result = make([weights], history_size=12).solve(closure_of(lambda: loss(weights.view(-1))))
    assert result.success
    assert_near(weights, 1, 1e-7)
