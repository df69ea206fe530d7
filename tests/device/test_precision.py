"""TF32 and autocast apply to the user's code, and never to ours."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchqn
from tests.helpers import OPTIMIZERS, assert_near, closure_of, rosenbrock

HAS_BACKENDS = hasattr(torch.backends, "fp32_precision")
PRODUCTS = {"mm", "addmm", "addmm_", "bmm", "baddbmm", "baddbmm_"}


def allows_tf32():
    matmul = torch.backends.cuda.matmul
    return matmul.fp32_precision == "tf32" if HAS_BACKENDS else matmul.allow_tf32


class RoundedProducts(TorchDispatchMode):
    """Counts the products whose factors a GPU would cut to ten bits."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in PRODUCTS and allows_tf32():
            self.count += args[-1].dtype == torch.float32
        return func(*args, **(kwargs or {}))


def settings():
    """All that torch tells, by either interface."""
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = "mixed"
    owners = torch.backends, torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", 0)
    by_backend = [owner.fp32_precision for owner in owners if HAS_BACKENDS]
    return overall, by_backend, torch.is_autocast_enabled("cpu")


@pytest.fixture(autouse=True)
def _unfrozen():
    """Importing torch's test database freezes its global flags."""
    with torch.backends.__allow_nonbracketed_mutation():
        yield


@contextmanager
def tf32(turn_on):
    try:
        turn_on()
        with RoundedProducts() as rounded:
            torch.ones(2, 2) @ torch.ones(2, 2)
            yield
        assert rounded.count == 1
    finally:
        torch.set_float32_matmul_precision("highest")
        if HAS_BACKENDS:
            for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
                owner.fp32_precision = "none"


REDUCED = {
    "high": partial(tf32, partial(torch.set_float32_matmul_precision, "high")),
    "allow_tf32": partial(tf32, partial(setattr, torch.backends.cuda.matmul, "allow_tf32", True)),
    "autocast": partial(torch.autocast, "cpu", torch.bfloat16),
}
if HAS_BACKENDS:
    for name, owner in (("cuda", torch.backends.cuda.matmul), ("all", torch.backends)):
        REDUCED[name] = partial(tf32, partial(setattr, owner, "fp32_precision", "tf32"))
every_reduction = pytest.mark.parametrize("reduced", REDUCED.values(), ids=REDUCED)
# The other ways to allow TF32 lead to the same code as "high".
tf32_and_autocast = pytest.mark.parametrize(
    "reduced", [REDUCED["high"], REDUCED["autocast"]], ids=["high", "autocast"]
)


def by_optimizer(name, spy, iterations=25):
    x = torch.linspace(-1, 0.5, 8).requires_grad_()
    optimizer = OPTIMIZERS[name]([x], max_iter=iterations)
    optimizer.register_iteration_hook(spy)
    optimizer.step(closure_of(lambda: spy() or rosenbrock(x)))
    optimizer.load_state_dict(optimizer.state_dict())
    return torch.cat([x, optimizer.inverse_hessian().flatten()])


def by_batch(spy):
    def losses(x):
        return spy() or rosenbrock(x.T) * x.new_ones(len(x))

    return torchqn.minimize_batch(losses, torch.zeros(1, 4), callback=spy, max_iter=15).x


def by_root(spy):
    def residuals(x):
        return spy() or x.exp() + x.roll(1) ** 3 - 2.3

    result = torchqn.root(residuals, torch.linspace(0, 1, 4), "broyden1", callback=spy, max_iter=4)
    return result.x


def by_residuals(spy):
    x = torch.linspace(0, 1, 300).requires_grad_()
    optimizer = torchqn.LevenbergMarquardt([x], max_iter=3)
    optimizer.register_iteration_hook(spy)
    optimizer.step(lambda: spy() or x.exp() + x.roll(1) ** 3 - 2.3)
    return x


RUNS = {name: partial(by_optimizer, name) for name in ("BFGS", "SSBroyden", "Newton", "SR1-trust")}
RUNS.update(batch=by_batch, root=by_root, network=by_residuals)
every_run = pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)


@every_reduction
@every_run
def test_no_product_of_ours_is_rounded_and_the_user_s_code_has_the_user_s_settings(reduced, run):
    seen = []
    with reduced():
        before = settings()
        run(lambda *_: seen.append(settings()))
        assert all(each == before for each in [*seen, settings()])


@tf32_and_autocast
@every_run
def test_the_settings_are_restored_after_an_exception(reduced, run):
    calls = iter(range(4))
    with reduced():
        before = settings()
        with pytest.raises(KeyError):
            run(lambda *_: None if next(calls, None) is not None else {}[0])
        assert settings() == before


@tf32_and_autocast
@pytest.mark.parametrize("name", ["BFGS", "SSBroyden", "SR1-trust", "SSBroyden-reduced"])
def test_the_answer_is_the_same_to_rounding(reduced, name):
    expected = by_optimizer(name, lambda *_: None, iterations=6)
    with reduced():
        assert_near(by_optimizer(name, lambda *_: None, iterations=6), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("reduced", ["high", "allow_tf32"])
def test_no_thread_sees_a_setting_change_while_others_solve(reduced):
    seen, done = [], threading.Event()

    def watch():
        while not done.wait(1e-4):
            seen.append(settings())

    with REDUCED[reduced](), ThreadPoolExecutor(4) as pool:
        before, watcher = settings(), pool.submit(watch)
        try:
            list(pool.map(lambda run: run(lambda *_: seen.append(settings())), RUNS.values()))
        finally:
            done.set()
        watcher.result()
        assert all(each == before for each in [*seen, settings()])
