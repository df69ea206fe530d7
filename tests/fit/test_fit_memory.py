"""The peak of a fit's tensors, beside what its guard counts and the number of its rows."""

import re
from functools import partial

import pytest
import torch

import torchqn
from benchmarks.counting import MemoryTracker
from tests.fit.families import FAMILIES

PEAK = FAMILIES["peak"]
MODEL = partial(PEAK.model, torch)


def curves(rows, points, dtype=torch.float32):
    x = torch.linspace(-5, 5, points, dtype=dtype)
    return x, MODEL(x, *PEAK.truth) + 0.05 * torch.randn(rows, points, dtype=dtype)


def peak_of(fit):
    with MemoryTracker() as tracker:
        result = fit()
        return tracker.peak - tracker.alive, result


def counted_by_the_guard(fit):
    with pytest.raises(MemoryError) as refusal:
        fit(max_memory=1)
    return float(re.search(r"needs ([\d.]+) MiB", str(refusal.value))[1]) * 2**20


@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_guard_counts_what_a_long_curve_needs(dtype, loss):
    x, (y,) = curves(1, 200_000, dtype)
    fit = partial(torchqn.curve_fit, MODEL, x, y, PEAK.start, loss=loss)
    assert 0.5 < peak_of(fit)[0] / counted_by_the_guard(fit) < 1.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_guard_counts_a_wide_jacobian_in_the_function_s_dtype(dtype):
    matrix, target = torch.randn(20_000, 60, dtype=dtype), torch.randn(20_000, dtype=dtype)
    fit = partial(torchqn.least_squares, lambda p: (matrix @ p).sinh() - target, 0 * matrix[0])
    counted = counted_by_the_guard(fit)
    assert 0.5 < peak_of(partial(fit, max_iter=3))[0] / counted < 1.1
    assert counted < 4 * matrix.nbytes


@pytest.mark.slow
def test_a_batch_needs_no_more_for_more_rows():
    peaks, limit = [], 2**23
    for rows in (6000, 24_000):
        x, y = curves(rows, 30)
        peak, fits = peak_of(
            partial(torchqn.curve_fit_batch, MODEL, x, y, PEAK.start, max_memory=limit)
        )
        assert fits.success.all()
        peaks.append(peak)
    assert peaks[1] < min(1.2 * peaks[0], 1.1 * limit)
