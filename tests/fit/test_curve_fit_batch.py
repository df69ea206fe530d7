import numpy as np
import pytest
import scipy.optimize
import torch

import torchqn
from tests.fit.families import FAMILIES
from tests.helpers import assert_near
from torchqn import Status
from torchqn.fit import start

T, Y = FAMILIES["decay"].x, FAMILIES["decay"].data(0, rows=(6,))
P0 = [2, 1, 0.3]


def decay(t, height, rate, floor, lib=torch):
    return height * lib.exp(-rate * t) + floor


def assert_as_scipy(fits, row, model, *arguments, tolerance=1e-5, **options):
    popt, pcov = scipy.optimize.curve_fit(model, *arguments, **options, xtol=1e-14, ftol=1e-14)
    assert fits.success[row]
    assert_near(fits.x[row].cpu() / torch.tensor(popt), 1, tolerance)
    assert_near(fits.covariance[row].cpu() / torch.tensor(pcov), 1, 10 * tolerance)
    assert_near(fits.std_errors[row].cpu() / torch.tensor(pcov).diag().sqrt(), 1, 10 * tolerance)


def in_numpy(t, *p):
    return decay(t, *p, lib=np)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.3, 1 + T, 1 + Y[:, :1], 1 + Y**2])
def test_each_row_is_scipy_s_fit(sigma, absolute):
    fits = torchqn.curve_fit_batch(decay, T, Y, P0, sigma, absolute)
    for row in (0, 5):
        own = None if sigma is None else np.broadcast_to(sigma, Y.shape)[row]
        assert_as_scipy(fits, row, in_numpy, T, Y[row], P0, own, absolute)


def test_bounds_and_starts_for_each_row_on_each_device(device):
    t, y = (torch.tensor(values).float().to(device) for values in (T, Y))
    upper = torch.tensor([9, 1.2, 9]) + torch.linspace(0, 0.3, 6)[:, None]
    fits = torchqn.curve_fit_batch(decay, t, y, y.new_ones(6, 3), bounds=(0, upper))
    assert (fits.x.dtype, fits.x.device) == (fits.std_errors.dtype, y.device)
    for row in (0, 5):
        assert_as_scipy(
            fits, row, in_numpy, T, Y[row], [1] * 3, bounds=(0, upper[row]), tolerance=1e-3
        )


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
@pytest.mark.parametrize("mark", ["nan", "mask", "sigma"])
def test_missing_points_are_left_out(mark, loss):
    missing = np.zeros_like(Y, bool)
    missing[0, ::3], missing[2], missing[3, 2:] = True, True, True
    given = {
        "nan": (np.where(missing, np.nan, Y), P0),
        "mask": (np.ma.array(np.where(missing, 1e9, Y), mask=missing), P0),
        "sigma": (np.where(missing, 1e9, Y), P0, np.where(missing, np.inf, 1)),
    }
    fits = torchqn.curve_fit_batch(decay, T, *given[mark], loss=loss, f_scale=0.05)
    for row in (0, 1):
        kept = ~missing[row]
        popt, pcov = torchqn.curve_fit(decay, T[kept], Y[row, kept], P0, loss=loss, f_scale=0.05)
        assert_near(fits.x[row] / popt, 1, 1e-7)
        assert_near(fits.covariance[row] / pcov, 1, 1e-5)
    assert not fits.fun[0, ::3].any()
    assert fits.status[2] is Status.NON_FINITE
    assert fits.std_errors[3].isinf().all()


MIXING = {
    "a sum": lambda lib, t, a, k, c: 9 * a * lib.exp(-k * t) / lib.exp(-k * t).sum() + c,
    "a maximum": lambda lib, t, a, k, c: a * lib.exp(-k * t + k) / lib.exp(-k * t + k).max() + c,
    "a running sum": lambda lib, t, a, k, c: a * (1 - lib.exp(-k * t).cumsum(0) * k / 9) + c,
    "a branch": lambda lib, t, a, k, c: a * lib.exp(-k * t) + (c if k > 0 else 0),
    "a number": lambda lib, t, a, k, c: a * lib.exp(-k.item() * t) + c,
    "NumPy": lambda _, t, a, k, c: a * np.exp(-k * t) / np.exp(-k * t).max() + c,
    "the last dimension": lambda lib, t, a, k, c: (
        a * (lib.exp(-k * t) - lib.exp(-k * t)[..., -1:]) + c
    ),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("model", MIXING.values(), ids=MIXING)
def test_a_model_that_would_mix_the_curves_sees_one_at_a_time(model):
    fits = torchqn.curve_fit_batch(lambda *a: model(torch, *a), T, Y, P0)
    for row in (0, 5):
        assert_as_scipy(fits, row, lambda *a: model(np, *a), T, Y[row], P0, tolerance=1e-4)


def test_images_of_whole_numbers_with_data_of_their_own():
    grid = torch.stack(torch.meshgrid(torch.arange(7.0), torch.arange(5.0), indexing="ij"))
    centres, gains = 2 + torch.rand(20, 2), torch.linspace(1, 2, 20)

    def spot(grid, height, cx, cy, width, gain, dark):
        squares = (grid[0] - cx) ** 2 + (grid[1] - cy) ** 2
        return gain * height * torch.exp(-squares / width**2) + dark

    darks = torch.randint(50, (20, 7, 5))
    images = spot(grid, 5000, *centres.T[..., None, None], 1.5, gains[:, None, None], darks).round()
    fits = torchqn.curve_fit_batch(
        spot, grid, images.to(torch.int16), [4000, 2.5, 2.5], args=1.5, batch_args=(gains, darks)
    )
    assert (fits.x.dtype, fits.fun.shape) == (torch.float32, (20, 35))
    assert_near(fits.x[:, 1:], centres, 1e-3)


@pytest.mark.parametrize("stop_after", [None, 2])
def test_chunks_change_no_result(monkeypatch, stop_after):
    y, sizes, seen = FAMILIES["decay"].data(1, rows=(700,)), [], []
    y[::50] *= 1000  # whose first steps fail
    whole = torchqn.curve_fit_batch(decay, T, y, [1, 1, 1])
    monkeypatch.setattr(start, "_FIRST_ROWS", 100)
    fits = torchqn.curve_fit_batch(
        lambda t, a, k, c: sizes.append(a.numel()) or decay(t, a, k, c),
        T,
        y,
        max_memory=1e6,
        callback=lambda x: seen.append(x) or len(seen) == stop_after,
    )
    assert max(sizes) <= 150
    if stop_after:
        assert (len(seen), fits.status[-1], fits.x[-1].tolist()) == (2, Status.STOPPED, [1, 1, 1])
    else:
        assert fits.success.all()
        assert torch.equal(fits.n_iter, whole.n_iter)
        assert_near(fits.x / whole.x, 1, 1e-9)
        assert_near(fits.std_errors / whole.std_errors, 1, 1e-9)


def test_a_gradient_reaches_the_data():
    y = torch.tensor(Y, requires_grad=True)
    torchqn.curve_fit_batch(decay, T, y, P0, differentiable=True).x[1, 1].backward()
    nudged = torchqn.curve_fit_batch(decay, T, Y[1] + 1e-4 * np.r_[np.eye(40), -np.eye(40)], P0).x
    assert_near(y.grad[1], (nudged[:40, 1] - nudged[40:, 1]) / 2e-4, 1e-4)


@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
@pytest.mark.parametrize("f_scale", [0.004, 0.08])
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.filterwarnings("error")
def test_a_robust_fit_s_intervals_cover_the_truth(loss, f_scale, absolute):
    t, truth = torch.linspace(0, 5, 100).double(), torch.tensor([3, 1.3, 0.5]).double()
    wild = torch.randn(400, 100) * (torch.rand(400, 100) < 0.03)
    y = decay(t, *truth) + 0.04 * torch.randn(400, 100) + wild
    fits = torchqn.curve_fit_batch(
        decay, t, y, truth, 0.04, absolute, loss=loss, f_scale=f_scale / 0.04
    )
    assert_near(((fits.x - truth).abs() < fits.std_errors).double().mean(), 0.68, 0.06)


@pytest.mark.parametrize("loss", ["cauchy", "arctan"])
def test_a_loss_that_lets_go_of_most_points_warns(loss):
    for fit, y in ((torchqn.curve_fit_batch, Y), (torchqn.curve_fit, Y[0])):
        with pytest.warns(RuntimeWarning, match="Raise f_scale"):
            fit(decay, T, y, [3, 1.3, 0.5], loss=loss, f_scale=0.004)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"ydata": Y[0]}, ValueError, "Use curve_fit"),
        ({"ydata": Y.T}, ValueError, "same shape"),
        ({"p0": np.ones((2, 3))}, ValueError, "one for each of the 6"),
        ({"sigma": np.ones(6)}, ValueError, r"sigma\[:, None\]"),
        ({"sigma": T}, ValueError, r"must be positive, but sigma\[0\]"),
        ({"xdata": Y}, ValueError, "batch_args"),
        ({"batch_args": (T,)}, ValueError, "a row for each"),
        (
            {"ydata": np.where(Y > 3, np.nan, Y), "nan_policy": "raise"},
            ValueError,
            r"ydata\[0, 0\]",
        ),
        ({"los": "huber"}, TypeError, "Did you mean 'loss'"),
        ({"max_memory": 100}, MemoryError, "its Jacobian"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        torchqn.curve_fit_batch(decay, **{"xdata": T, "ydata": Y, "p0": P0, **changes})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("total", [lambda g: g.sum().item(), lambda g: g.detach().numpy().max()])
@pytest.mark.parametrize(
    ("origin", "unit", "blank"), [(0, 1e-22, []), (2459e3, 1, []), (0, 1, [0, 2, 4])]
)
def test_curves_are_kept_apart_at_any_origin_and_unit(total, origin, unit, blank):
    def peak(x, area, centre, floor):
        g = torch.exp(-(((x - centre) / 0.01) ** 2))
        return area * g / total(g) + floor

    x = origin + torch.linspace(-0.05, 0.05, 30, dtype=torch.float64)
    truth = torch.tensor([[9 * unit, origin + 1e-3 * row, unit] for row in range(5)], dtype=x.dtype)
    y = torch.stack([peak(x, *p) for p in truth]) + 1e-3 * unit * torch.randn(5, 30)
    y[blank] = torch.nan
    starts = torch.stack([y.sum(dim=1), 0 * y[:, 0] + origin, 0 * y[:, 0]], dim=1)
    assert_near(torchqn.curve_fit_batch(peak, x, y, starts).x[[1, 3], 0] / unit, 9, 0.05)


def test_whole_numbers_keep_their_digits():
    stamps, milliseconds = 1_700_000_000 + torch.arange(40), np.full(6, 1_700_000_000_000)
    expected = torchqn.curve_fit_batch(decay, np.arange(40) / 8, Y, P0).x

    def model(t, height, rate, floor, start):
        return decay((t - start / 1000) / 8, height, rate, floor)

    y, sigma = torch.tensor(Y).float(), np.full(40, 2, "uint16")
    for own in (milliseconds, milliseconds.tolist()):
        fits = torchqn.curve_fit_batch(model, stamps, y, P0, sigma, batch_args=own)
        assert_near(fits.x / expected, 1, 1e-5)


def test_a_list_of_masked_curves():
    masked = np.ma.masked_less(np.where(T[5] == T, -999, Y), -900)
    listed, whole = (torchqn.curve_fit_batch(decay, T, y, P0).x for y in (list(masked), masked))
    assert_near(listed, whole, 0)


@pytest.mark.parametrize("policy", ["raise", None])
def test_infinity_in_sigma_is_no_missing_value(policy):
    x, sigma = torch.arange(4.0), torch.tensor([1, 1, 1, torch.inf])

    def fit(last):
        y = torch.tensor([[0, 2, 4, last]])
        return torchqn.curve_fit_batch(lambda x, a: a * x, x, y, sigma=sigma, nan_policy=policy)

    assert_near(fit(99.0).x, 2, 1e-6)
    with pytest.raises(ValueError, match="ydata"):
        fit(torch.nan)


def peak_on_baseline(t, height, centre, width, baseline):
    return height * torch.exp(-((t - centre) ** 2) / (2 * width**2)) + baseline


def curves_of_noise(count):
    generator = torch.Generator().manual_seed(0)
    t = torch.linspace(0, 4, 32, dtype=torch.float64)
    return t, 0.02 * torch.randn(count, 32, dtype=torch.float64, generator=generator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_curves_of_noise_end_soon_and_change_no_other_row():
    t, noise = curves_of_noise(60)
    signals = noise[:10] + peak_on_baseline(t, 3.0, 2.1, 0.4, 0.3)
    start = [2.0, 2.0, 0.5, 0.0]
    alone = torchqn.curve_fit_batch(peak_on_baseline, t, signals, start)
    mixed = torchqn.curve_fit_batch(peak_on_baseline, t, torch.cat([signals, noise]), start)
    assert torch.equal(mixed.n_eval[:10], alone.n_eval)
    assert torch.allclose(mixed.x[:10], alone.x, rtol=1e-12)
    assert mixed.n_iter.max() < 150
    # Whatever its status, a row fits its noise better than a constant does.
    constant = (noise - noise.mean(dim=1, keepdim=True)).square().sum(dim=1)
    assert (mixed.fun[10:].square().sum(dim=1) < constant).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_batch_does_not_give_up_on_a_redundant_parameter():
    def model(t, first, second, rate):
        return first * second * torch.exp(-rate * t)

    t, noise = curves_of_noise(300)
    fits = torchqn.curve_fit_batch(model, t, model(t, 1, 2, 1) + 2.5 * noise, [1.0, 1.0, 0.5])
    assert fits.success.all()
    assert abs((fits.x[:, 0] * fits.x[:, 1]).mean() - 2) < 0.01


def test_gauss_newton_steps_that_circle_a_minimum_give_way_to_newton_s():
    """Dennis and Schnabel's example: with y = -8, Gauss-Newton diverges from the minimum."""
    t = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
    y = torch.tensor([[2.0, 4.0, -1.0], [2.0, 4.0, -4.0], [2.0, 4.0, -8.0]], dtype=torch.float64)
    fits = torchqn.curve_fit_batch(lambda t, rate: torch.exp(rate * t), t, y, [1.0])
    assert fits.success.all()
    assert fits.n_iter.max() < 60
    assert torch.allclose(
        fits.x[:, 0], fits.x.new_tensor([0.044744, -0.37193, -0.79148]), atol=2e-5
    )
