"""The factored H₀, against its formulas written out with whole matrices."""

import numpy as np
import pytest
import torch

from tests.helpers import assert_near, spd
from torchqn.core.factors import Factors, batches_of, extents_of, quadratic_form, windows_of
from torchqn.core.kronecker import (
    FactorFit,
    Kronecker,
    add_to_sums,
    quadratic_forms,
    take_components,
)
from torchqn.core.parameters import layout_of
from torchqn.core.ranks import Ranks
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space, real_size

CPU = torch.device("cpu")


def layout(*shapes, dtype=torch.float64):
    return layout_of([torch.empty(shape, dtype=dtype, device="meta") for shape in shapes])


def space_of(found, dtype=torch.float64, device=CPU):
    return Space(sum(len(s.starts) * s.size for s in found.stacks), dtype, device, Ranks())


def fitted(found, batches, power):
    """Return factors that have been fitted after each batch of vectors y."""
    factors = Factors(space_of(found, batches[0][0].dtype, batches[0][0].device), found.stacks)
    unit = 1.0
    for ys in batches:
        for y in ys:
            add_to_sums(factors.project(y), 1 / unit)
        fit = FactorFit(factors, [])
        mean = fit.normalise_sums()
        fit.replace_bases(fit.find_bases(mean))
        factors.set_power(power)
        unit *= mean
    return factors


def floored_power(matrix, power):
    values, vectors = torch.linalg.eigh(matrix / matrix.diagonal().mean())
    return vectors * (values + 1e-2) ** -power @ vectors.T


def formula(matrices, power):
    left, right = (matrices @ matrices.mT).sum(0), (matrices.mT @ matrices).sum(0)
    return torch.kron(floored_power(left, power), floored_power(right, power))


@pytest.mark.parametrize(
    ("shapes", "dtype", "expected"),
    [
        ([(4, 3), (4,)], torch.float32, [(4, 4, 1)]),
        ([(4, 3), (3,)], torch.float32, [(5, 3, 0)]),
        ([(4, 4), (1, 4)], torch.float32, [(5, 4, 0)]),
        ([(8, 2, 3, 3), (8,), (8,), ()], torch.float32, [(8, 19, 1), (1, 8, 0), (1, 1, 0)]),
        ([(4, 3), (4,), (5,)], torch.complex64, [(4, 8, 2), (1, 10, 0)]),
    ],
)
def test_a_bias_joins_its_weight(shapes, dtype, expected):
    assert [stack[1:4] for stack in layout(*shapes, dtype=dtype).stacks] == expected


@pytest.mark.parametrize(
    ("shapes", "layered"),
    [
        ([(8, 1), (8,), (1, 8), (1,)], True),
        ([(8, 5), (6, 8), (2, 6)], True),
        ([(5, 8), (8, 6), (6, 2), (8,), (6,), (2,)], True),
        ([(8, 1, 3, 3), (8,), (10, 72), (10,)], True),
        ([(96, 1), (96, 24), (96,), (96,), (1, 24), (1,)], True),
        ([(10, 64), (10,)], False),
        ([(10, 64), (10,), (3, 64), (3,)], False),
        ([(30, 3), (30,), (20, 3), (20,)], False),
        ([(16, 16), (16, 16), (16, 16)], False),
        ([(100, 8), (80, 8)], False),
        ([(100, 8), (8, 80)], False),
        ([(30, 5), (20, 5), (10, 5)], False),
        ([(3, 64, 64)], False),
    ],
)
def test_layers_are_told_from_other_matrices(shapes, layered):
    assert layout(*shapes).layered == layered


@pytest.mark.parametrize("rows", [3, 600])
@pytest.mark.parametrize("vectors", [1, 2])
def test_windows_hold_each_weight_beside_its_bias(rows, vectors):
    shapes = [(7,), (rows, 120), (rows,), (2, 5), (rows, 120), (rows,), (4,)]
    tensors = [torch.randn(shape) for shape in shapes]
    found = layout_of(tensors)
    flat = torch.cat([tensor.flatten() for tensor in tensors]).repeat(vectors, 1)
    copy = torch.zeros(vectors, flat.shape[1] + 1)
    taken = {}
    for window in windows_of(batches_of(found.stacks), space_of(found, torch.float32)):
        entries = window.take(flat)
        window.put(entries, copy)
        for batch, matrices in zip(window.batches, window.matrices(entries), strict=True):
            taken.update(zip(batch.starts, matrices.unbind(-3), strict=True))
    assert torch.equal(copy[:, :-1], flat)
    second_layer = taken[sum(map(real_size, tensors[:4]))]
    assert (second_layer == torch.cat([tensors[4], tensors[5][:, None]], dim=1)).all()
    assert sum(each.count_nonzero() for each in taken.values()) == flat.numel()


def test_only_similar_shapes_share_a_batch():
    shapes = [
        (64, 60),
        (60, 64),
        (3, 64),
        (8, 2000),
        (300, 300),
        (300, 300),
        (300, 299),
        (9,),
        (5,),
    ]
    batches = batches_of(layout(*shapes).stacks)
    found = {(batch.count, batch.rows, batch.columns) for batch in batches}
    assert found == {(3, 64, 64), (1, 8, 2000), (2, 300, 300), (1, 300, 299), (2, 1, 9)}


def test_padding_leaves_each_matrix_its_own_formula():
    shapes = [(5, 4), (1, 6), (2, 7), (8, 3)]
    found = layout(*shapes)
    assert len(batches_of(found.stacks)) == 1
    parts = [torch.randn(9, *shape, dtype=torch.float64) ** 3 for shape in shapes]
    ys = torch.cat([part.flatten(1) for part in parts], dim=1)
    blocks = []
    for part in parts:
        curvature = part.square().mean() / ys.square().mean()
        # A side of one entry has no factor, and so no floor.
        floor = 1.01 if 1 in part.shape else 1.0
        blocks.append((floor / curvature) ** 0.5 * formula(part, 0.5))
    expected = torch.block_diag(*blocks)
    whole = fitted(found, ys.split(3), 0.5).times(torch.eye(len(expected)).double())
    assert_near(whole, expected, 1e-5 * expected.max())


def test_float32_keeps_the_soft_directions_beside_a_very_stiff_one(device):
    """The Gram matrices here have a condition number of 1e10, far beyond float32's digits."""
    found = layout((2000, 40))
    stiff = torch.randn(2000, 1) * torch.randn(12, 1, 40)
    ys = (stiff + 1e-2 * torch.randn(12, 2000, 40)).flatten(1)
    probe = torch.randn(80_000)
    expected = fitted(found, ys.double().split(3), 0.75).times(probe.double())
    factors = fitted(found, ys.to(device).split(3), 0.75)
    assert_near(factors.times(probe.to(device)), expected, 1e-2 * expected.abs().max())
    basis = factors.blocks[0].left.basis.cpu()
    assert_near(basis @ basis.mT, torch.eye(32)[None], 1e-5)


def test_a_matrix_without_a_gradient_does_not_hold_up_its_batch():
    ys = torch.randn(9, 2, 5, 4, dtype=torch.float64) ** 3
    ys[:, 1] = 0
    whole = fitted(layout((5, 4), (5, 4)), ys.flatten(1).split(3), 0.5).times(
        torch.eye(40).double()
    )
    # The first matrix has twice the mean curvature.
    expected = torch.block_diag(formula(ys[:, 0], 0.5) / 2**0.5, torch.eye(20).double())
    assert_near(whole, expected, 1e-5 * expected.max())


@pytest.mark.parametrize("power", [0.25, 0.75, -0.5])
def test_short_sides_follow_the_formula_over_several_fits(power):
    ys = torch.randn(9, 5, 4, dtype=torch.float64) * torch.logspace(0, 2, 4)
    factors = fitted(layout((5, 4)), ys.flatten(1).split(3), power)
    expected = formula(ys, power)
    assert_near(factors.times(torch.eye(20).double()), expected, 1e-5 * expected.max())


def test_each_matrix_is_scaled_by_its_mean_curvature():
    found, y = layout((3,), (5,)), torch.tensor([2.0] * 3 + [0.1] * 5).double()
    scales = fitted(found, [[y]], 0.5).times(torch.ones(8).double())
    assert scales[-1] / scales[0] == pytest.approx(20, rel=1e-3)


def test_a_long_side_finds_its_stiff_directions():
    stiff = torch.linalg.qr(torch.randn(150, 6, dtype=torch.float64)).Q
    ys = stiff @ torch.randn(40, 6, 3, dtype=torch.float64)
    factors = fitted(layout((150, 3)), ys.flatten(1).split(4), 0.5)
    expected = formula(ys, 0.5)
    ratios = torch.linalg.eigvals(expected.inverse() @ factors.times(torch.eye(450).double())).real
    assert 0.5 < ratios.min() < ratios.max() < 2


@pytest.mark.slow
def test_the_power_is_symmetric_and_definite_and_its_tables_give_its_form():
    found = layout((40, 35), (40,), (6, 2), (9,), (6, 2), (1, 7))
    n = space_of(found).n
    factors = fitted(found, torch.randn(2, 3, n, dtype=torch.float64) ** 3, 0.75)
    whole, v = factors.times(torch.eye(n).double()), torch.randn(n, dtype=torch.float64)
    assert_near(whole, whole.T, 1e-12 * whole.max())
    assert not torch.linalg.cholesky_ex(whole).info
    assert quadratic_form(factors.project(v)) == pytest.approx(float(v @ whole @ v))
    assert_near(factors.times(v), whole @ v, 1e-12 * whole.max())
    copy = factors.with_power(0.75)
    fit = FactorFit(copy, take_components(copy.project(v)))
    forms = quadratic_forms(copy.blocks, fit.extras, np.array([0, 0.75, -0.75]))
    assert forms == pytest.approx([float(v @ u) for u in (v, whole @ v, whole.inverse() @ v)])
    root = factors.with_power(0.375)
    assert_near(root.times(root.times(v)), whole @ v, 1e-9 * whole.max())


def taught(hessian, shape, forced=False, dtype=torch.float64, count=60):
    found = layout(shape)
    start = InitialMatrix(None, 1.0, adaptive=True, layout=found, forced=forced)
    kronecker = Kronecker.new(space_of(found, dtype), start)
    values, vectors = torch.linalg.eigh(hessian)
    for s in torch.randn(count, len(hessian), dtype=torch.float64) / values.sqrt() @ vectors.T:
        y = hessian @ s
        s, y = s / y.abs().max(), y / y.abs().max()
        kronecker.learn(s.to(dtype), y.to(dtype), float(y @ s), 1.0)
    return kronecker


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_the_pairs_show_a_kronecker_hessian_in_any_unit(scale):
    hessian = torch.kron(spd(6, 1, 100), spd(5, 2, 100))
    kronecker = taught(scale * hessian, (6, 5), dtype=torch.float32)
    ratios = torch.linalg.eigvals(kronecker.factors.times(hessian.float())).real
    assert kronecker.power == 0.75
    assert ratios.max() / ratios.min() < 1e4 / 100


def test_they_turn_down_a_hessian_with_no_such_form_unless_it_is_forced():
    assert taught(spd(300, condition=100), (20, 15)).power == 0
    assert taught(spd(300, condition=100), (20, 15), forced=True).power > 0


def test_the_findings_are_those_of_the_hessian():
    hessian = 7 * torch.kron(spd(12, 1, 10), torch.eye(30).double())
    (finding,) = taught(hessian, (12, 30), forced=True, count=46).factor_summaries().values()
    assert finding.curvature == pytest.approx(float(hessian.diagonal().mean()), rel=0.1)
    assert finding.left_condition == pytest.approx(10, rel=0.3)
    assert finding.right_condition < 6  # of 1: the spread of some 200 samples in 30 dimensions


def test_sums_that_overflow_leave_the_last_fit():
    kronecker = taught(torch.kron(spd(4), spd(3)), (4, 3), True, torch.float32, count=7)
    before, huge = kronecker.factors.times(torch.eye(12)), torch.full((12,), 1e30)
    kronecker.learn(huge, huge, 1.0, 1.0)
    assert_near(kronecker.factors.times(torch.eye(12)), before, 1e-4 * before.max())


@pytest.mark.parametrize("shape", [(50_000, 768), (1_000_000, 3), (2, 500_000)])
def test_the_memory_is_in_proportion(shape):
    (stack,) = layout(shape).stacks
    numbers = sum(3 * extent.rank * extent.size for extent in extents_of(stack))
    assert numbers <= (0.15 if min(shape) > 500 else 3.1) * stack.size
