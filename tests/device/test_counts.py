"""What a GPU would pay: kernel launches and waits, which can be counted exactly on a CPU."""

import pytest
import torch

import torchqn
from benchmarks.counting import MemoryTracker, count_step
from tests.helpers import closure_of, optimizers
from torchqn.optimizers import METHODS


@optimizers(*(name for name in METHODS if name != "Newton"))
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("warm_up", [0, 120])
def test_operations_and_host_reads_per_closure_call(make, dtype, warm_up):
    counts = count_step(make, dtype=dtype, warm_up=warm_up)
    assert counts.operations <= 55 * counts.calls
    assert counts.calls > 20
    assert counts.reads <= 2 * counts.calls


def test_counts_do_not_depend_on_the_history_size():
    per_iteration = set()
    for size in (3, 30, 100):
        options = {"history_size": size, "line_search_fn": None, "lr": 0.5}
        counts = count_step(torchqn.LBFGS, warm_up=120, **options)
        per_iteration.add((counts.calls, counts.operations, counts.reads))
    assert len(per_iteration) == 1


@optimizers("BFGS", "LBFGS")
def test_counts_do_not_depend_on_the_number_of_tensors(make):
    one, two, many = (count_step(make, tensors=count, warm_up=5) for count in (1, 2, 200))
    assert (many.calls, many.operations, many.reads) == (two.calls, two.operations, two.reads)
    assert many.operations <= one.operations + one.calls + 2  # a lone tensor is simply cloned


@pytest.mark.slow
def test_the_counter_sees_torch_s_hidden_reads():
    counts = count_step(torch.optim.LBFGS, warm_up=120, line_search_fn="strong_wolfe")
    assert counts.reads > 150 * counts.calls


@optimizers("BFGS", "SSBroyden", "SR1")
def test_dense_methods_pass_over_h_once_and_make_no_copy_of_it(make):
    counts = count_step(make, n=2048, warm_up=21)
    assert counts.passes == 20 + 1  # one more for the step's first direction
    assert counts.largest_new < 2048**2 / 50


@optimizers("BFGS", "LBFGS")
def test_state_dict_copies_nothing_large(make):
    x = torch.linspace(1, 2, 500).requires_grad_()
    optimizer, closure = make([x], max_iter=2), closure_of(lambda: (x**4).sum())

    def address():
        saved = optimizer.state_dict()["state"][0]["curvature"]
        return saved.get("matrix", saved)["rows"].data_ptr()

    optimizer.step(closure)
    before = address()
    optimizer.step(closure)
    assert address() == before


def lean_quadratic(n, decades):
    """Return x and a closure that makes no vector but its gradient."""
    x, weights = torch.ones(n, requires_grad=True), torch.logspace(1 - decades, 1, n)

    def closure():
        x.grad = weights * x.detach()
        return x.grad @ x.detach() / 2

    return x, closure


@pytest.mark.parametrize("search", ["strong_wolfe", "backtracking"])
def test_lbfgs_holds_at_most_twelve_vectors_besides_its_history(search):
    n, m = 20_000, 5
    x, closure = lean_quadratic(n, decades=4)
    with MemoryTracker() as tracker:
        optimizer = torchqn.LBFGS([x], lr=3, history_size=m, line_search_fn=search, c2=0.1)
        optimizer.step(closure)
        settled, tracker.peak = tracker.alive, 0
        optimizer.step(closure)
    assert 2 * m * x.nbytes < tracker.peak <= (2 * m + 12) * x.nbytes
    assert tracker.alive == settled


def test_a_solve_does_not_hold_on_to_its_start():
    n, m = 20_000, 5
    x, closure = lean_quadratic(n, decades=6)
    with MemoryTracker() as tracker:
        optimizer = torchqn.LBFGS([x], history_size=m)
        optimizer.solve(closure, 12)
        tracker.peak = 0
        assert optimizer.solve(closure, 20).n_iter == 20
    # The start's x and its gradient would each add one vector.
    assert tracker.peak < (2 * m + 9.5) * x.nbytes


@pytest.mark.parametrize(
    ("make", "size", "vectors"),
    [(torchqn.LBFGS, 10, 20), (torchqn.LBFGS, 100, 2.25 * 100), (torchqn.SSBroyden, 40, 40)],
)
def test_the_peak_while_a_history_fills(make, size, vectors):
    x, closure = lean_quadratic(60_000, decades=6)
    with MemoryTracker() as tracker:
        assert make([x], history_size=size).solve(closure, size + 15).n_iter == size + 15
    assert tracker.peak < (vectors + 15) * x.nbytes
