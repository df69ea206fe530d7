from functools import partial

import pytest
import torch

import torchqn
from torchqn.core.device import widest_dtype
from torchqn.optimizers import METHODS

OPTIMIZERS = {
    **METHODS,
    "SR1-trust": partial(torchqn.SR1, line_search_fn="trust_region"),
    "SSBroyden-reduced": partial(torchqn.SSBroyden, history_size=6),
    "LBFGS-float32": partial(torchqn.LBFGS, history_dtype=torch.float32),
    "LBFGS-two_loop": partial(torchqn.LBFGS, form="two_loop"),
    "LBFGS-recursive": partial(torchqn.LBFGS, form="recursive"),
}


def optimizers(*names):
    """Parametrise `make` over the named optimizers, or over all."""
    names = names or list(OPTIMIZERS)
    return pytest.mark.parametrize("make", [OPTIMIZERS[name] for name in names], ids=names)


every_optimizer = optimizers()
ONE_OF_EACH_KIND = ["BFGS", "SR1-trust", "Newton", "LBFGS"]
every_kind = optimizers(*ONE_OF_EACH_KIND)
# The recursive form does the arithmetic of the two loops, so it has the same iterates.
every_update = optimizers(*(name for name in OPTIMIZERS if name != "LBFGS-recursive"))


def _alone(make, loss, x0, max_iter=3000, **options):
    x = x0.clone().requires_grad_()
    result = make([x], **options).solve(closure_of(loss, x), max_iter)
    return result.x, result.status


def _in_a_batch(method, loss, x0, **options):
    result = torchqn.minimize_batch(lambda rows: loss(rows[0])[None], x0[None], method, **options)
    return result.x[0], result.status[0]


# Each maps a loss and a start to the point and the status at which it ends.
SOLVERS = {
    **{name: partial(_alone, make) for name, make in OPTIMIZERS.items()},
    **{f"batch-{method}": partial(_in_a_batch, method) for method in ("bfgs", "lbfgs")},
}
_MAIN = ["BFGS", "LBFGS", "batch-bfgs", "batch-lbfgs"]
main_solvers = pytest.mark.parametrize("solve", [SOLVERS[name] for name in _MAIN], ids=_MAIN)


def require_dtype(dtype, device):
    """Skip the test if the device lacks this dtype, as MPS lacks float64."""
    if dtype.itemsize > widest_dtype(device).itemsize:
        pytest.skip("this device has no float64")


def vector(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def parameter(*values, dtype=torch.float64):
    return vector(*values, dtype=dtype).requires_grad_()


def closure_of(loss, *arguments):
    def closure():
        value = loss(*arguments)
        value.backward()
        return value

    return closure


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def spd(n, seed=0, condition=100.0):
    generator = torch.Generator().manual_seed(seed)
    q = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64, generator=generator)).Q
    return q * condition ** torch.linspace(0, 1, n, dtype=torch.float64) @ q.T


def convex(n, seed=0, condition=100.0):
    """A smooth convex loss that is not quadratic, with its minimum of 0 at all ones."""
    matrix = spd(n, seed, condition)
    return lambda x: (x - 1) @ matrix.to(x) @ (x - 1) / 2 + ((x - 1) ** 4).sum() / 4


def iterates(make, loss, x0, count, **options):
    x = x0.clone().requires_grad_()
    optimizer, seen = make([x], **options), []
    optimizer.register_iteration_hook(lambda *_: seen.append(x.detach().clone()))
    optimizer.solve(closure_of(loss, x), max_iter=count)
    return torch.stack(seen)


def assert_near(actual, expected, tolerance):
    actual = torch.as_tensor(actual, dtype=None if torch.is_tensor(actual) else torch.float64)
    actual = actual.detach().cpu().to(torch.complex128)
    expected = expected.detach().cpu() if torch.is_tensor(expected) else expected
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    error = (actual - expected).abs().max().item()
    assert error <= tolerance, f"off by {error:.3g}: {actual} against {expected}"
