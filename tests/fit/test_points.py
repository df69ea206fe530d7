"""Data as people bring them give the clean data's result, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchqn

T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.02, 30)
GOOD = np.arange(30) % 7 != 3


def decay(t, height, rate):
    return height * (torch if torch.is_tensor(t) else np).exp(-rate * t)


def masked(values):
    return np.ma.array(np.where(GOOD, values, -99.0), mask=~GOOD)


def assert_as_clean(found):
    expected = torchqn.curve_fit(decay, T[GOOD], Y[GOOD])
    assert all(np.allclose(*pair, rtol=1e-6, atol=0) for pair in zip(found, expected, strict=True))


@pytest.mark.parametrize(
    ("x", "y", "sigma"),
    [
        (T, masked(Y), None),
        (masked(T), Y, None),
        (T, Y, masked(1.0)),
        (T, masked(Y), np.eye(30)),
        (T, np.where(GOOD, Y, np.nan), np.where(GOOD, 1, np.inf)),
        (T.reshape(5, 6), masked(Y).reshape(5, 6), None),
    ],
)
def test_points_that_are_left_out(x, y, sigma):
    assert_as_clean(torchqn.curve_fit(decay, x, y, sigma=sigma))


def test_a_model_that_needs_all_of_x_gets_it():
    popt, _ = torchqn.curve_fit(lambda t, a: a * np.cumsum(t), T, masked(2 * np.cumsum(T)))
    assert popt.item() == pytest.approx(2)


@pytest.mark.parametrize("kind", [np.asarray, pd.Series, pd.Index])
@pytest.mark.parametrize("origin", [np.datetime64(0, "s"), np.timedelta64(0, "s")])
def test_not_a_time(kind, origin):
    dates = origin + np.arange(30).astype("m8[s]")
    dates[~GOOD] = "NaT"

    def model(t, height, rate):
        return decay(np.asarray(t).astype(float) * T[1], height, rate)

    with pytest.raises(ValueError, match="NaT"):
        torchqn.curve_fit(model, kind(dates), Y)
    assert_as_clean(torchqn.curve_fit(model, kind(dates), Y, nan_policy="omit"))


def test_integers_that_lose_their_digits():
    def model(t, slope):
        return slope * (t - t[0])

    ticks = torch.arange(30)
    assert torchqn.curve_fit(model, 2**31 + ticks, 2.0 * ticks)[0].item() == pytest.approx(2)
    with pytest.warns(RuntimeWarning, match="int64"):
        torchqn.curve_fit(model, 2**60 + 100 * ticks, 2.0 * ticks)


TABLE = pd.DataFrame({"t": T, "y": Y}, index=np.arange(30)[::-1] + 50)


@pytest.mark.parametrize(
    ("xdata", "times"),
    [
        (None, lambda _: T),
        (None, lambda _: torch.tensor(T)),
        ({"t": T}, lambda data: data["t"]),
        ((T, "a label"), lambda data: data[0]),
        (TABLE, lambda table: table.t),
        (TABLE.assign(label="a"), lambda table: torch.tensor(table["t"].to_numpy())),
        (TABLE, lambda matrix: matrix[:, 0]),
        (TABLE.t, lambda column: column.to_numpy()),
    ],
)
@pytest.mark.parametrize("omit", [False, True])
def test_xdata_of_any_kind(xdata, times, omit):
    y = np.where(GOOD, Y, np.nan) if omit else masked(Y)
    policy = "omit" if omit else None
    assert_as_clean(
        torchqn.curve_fit(lambda x, a, k: decay(times(x), a, k), xdata, y, nan_policy=policy)
    )


def test_masked_residuals_are_refused():
    with pytest.raises(ValueError, match="masked"):
        torchqn.least_squares(lambda p: decay(T, *p) - masked(Y), [1, 1])


@pytest.mark.parametrize("lib", [np, torch])
@pytest.mark.parametrize("sigma", [1.0, 1 + T, 1 + T[:, None]])
@pytest.mark.parametrize("start", [[0, 0], [1, 1]])
def test_a_column_minus_a_row(lib, sigma, start):
    t, y, sigma = lib.asarray(T)[:, None], lib.asarray(Y), lib.asarray(sigma)
    with pytest.warns(RuntimeWarning, match="column minus a row"):
        torchqn.least_squares(lambda p: (p[0] * t + p[1] - y) / sigma, start)


def test_a_column_minus_a_row_in_a_closure():
    layer, t, y = torch.nn.Linear(1, 1), torch.tensor(T).float()[:, None], torch.tensor(Y).float()
    with pytest.warns(RuntimeWarning, match="column minus a row"):
        torchqn.LevenbergMarquardt(layer.parameters()).step(lambda: layer(t) - y)


@pytest.mark.filterwarnings("error")
def test_a_square_image_is_no_mistake():
    def spot(p):
        return p[0] * np.exp(-((T[:, None] - p[1]) ** 2 + (T - p[2]) ** 2))

    assert np.allclose(
        torchqn.least_squares(lambda p: spot(p) - spot([2, 2, 3]), [1, 2.5, 2.5]).x, [2, 2, 3]
    )
