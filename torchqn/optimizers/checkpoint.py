"""The checkpoint format: what `state_dict()["state"][0]` holds. docs/checkpoints.md lists it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from torch.optim import Optimizer

from torchqn.convergence.progress import Monitor
from torchqn.curvature.interface import State
from torchqn.device.space import Space
from torchqn.methods.draws.averaging import Averaging
from torchqn.methods.draws.record import DrawRecord
from torchqn.methods.faults import Roughness
from torchqn.methods.state import Counts, SolverState

FORMAT_VERSION = 5
_PLAIN = ("first_trial", "stride", "prev_loss", "edited")


def label(method: str, sizes: list[int]) -> State:
    """What a state is for."""
    return {"format_version": FORMAT_VERSION, "method": method, "sizes": sizes}


@contextmanager
def shown_as(state: dict[Any, Any], entries: dict[Any, State]) -> Iterator[None]:
    """Put these in an optimizer's `state` for as long as torch's `state_dict` takes."""
    shown = dict(state)
    state.clear()
    state.update(entries)
    try:
        yield
    finally:
        state.clear()
        state.update(shown)


@contextmanager
def loading(
    optimizer: Optimizer, take: Callable[[State], State], commit: Callable[[], None]
) -> Iterator[None]:
    """Around torch's `load_state_dict`, so that the user's hooks see it as they would any other.

    `take` gets the checkpoint after their pre-hooks, and `commit` runs before their post-hooks.
    """
    with (
        optimizer.register_load_state_dict_pre_hook(lambda _, incoming: take(incoming)),
        optimizer.register_load_state_dict_post_hook(lambda _: commit(), prepend=True),
    ):
        yield


def pack(state: SolverState, method: str, sizes: list[int]) -> State:
    """Only dicts, lists, numbers, strings and tensors, for `weights_only=True`."""
    return {
        **asdict(state.counts),
        **{name: getattr(state, name) for name in _PLAIN},
        **label(method, sizes),
        "trained": list(state.trained),
        "monitor": None if state.monitor is None else asdict(state.monitor),
        "curvature": state.curvature_state(),
        "roughness": state.roughness.state(),
        "draws": state.draws.state(),
        "averaging": None if state.averaging is None else state.averaging.state(),
    }


def unpack(saved: State) -> SolverState:
    """Everything but the curvature and the draws, which need the optimizer's vector space."""
    counts = Counts(**{name: saved[name] for name in asdict(Counts())})
    monitor = None if saved["monitor"] is None else Monitor(**saved["monitor"])
    plain = {name: saved[name] for name in _PLAIN}
    state = SolverState(counts, **plain, monitor=monitor, trained=list(saved["trained"]))
    state.roughness = Roughness.loaded(saved["roughness"])
    state.draws = DrawRecord(saved["draws"]["numbers"])
    return state


def unpack_draws(state: SolverState, saved: State, space: Space) -> None:
    """Fill in what has been learnt of a random loss."""
    state.draws = DrawRecord.loaded(space, saved["draws"])
    if saved["averaging"] is not None:
        state.averaging = Averaging.loaded(space, saved["averaging"])


def upgrade(
    saved: State, group: dict[str, Any], method: str, sizes: list[int], trained: list[int]
) -> State:
    """Bring a saved state to the current format, or refuse it if it is for something else."""
    if "format_version" not in saved and method == "LBFGS" and "history_size" in group:
        return _from_torch(saved, sizes, trained)
    check_label(saved, method, sizes)
    migrations = _from_version_1, _from_version_2, _from_version_3, _from_version_4
    for migrate in migrations[saved["format_version"] - 1 :]:
        saved = migrate(saved)
    return saved


def check_label(saved: State, method: str, sizes: list[int]) -> None:
    if "format_version" not in saved:
        raise ValueError(
            f"This checkpoint was not saved by torchqn's {method}. Load it into the kind of "
            "optimizer that saved it; torchqn.LBFGS also loads torch.optim.LBFGS's."
        )
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This checkpoint has format version {saved['format_version']}, and this torchqn "
            f"reads up to version {FORMAT_VERSION}. Upgrade torchqn."
        )
    if saved["method"] != method:
        raise ValueError(
            f"This checkpoint was saved by {saved['method']}, not by {method}. "
            f"Load it into {saved['method']}, or start {method} without it."
        )
    if list(saved["sizes"]) != sizes:
        raise _wrong_size(sum(saved["sizes"]), sizes)


def _from_version_1(saved: State) -> State:
    """Its test of a minimum could be wrong, so a point that it passed is judged again."""
    monitor = saved["monitor"] and dict(saved["monitor"])
    if monitor:
        monitor["stalled"] = monitor.pop("settled")
    return {**saved, "monitor": monitor}


def _from_version_2(saved: State) -> State:
    return {**{name: getattr(SolverState, name) for name in _PLAIN}, **saved}


def _from_version_3(saved: State) -> State:
    """The entries that version 4 adds to the curvature may be absent."""
    renamed = {"stall_promise": "stall_prediction"}
    monitor = saved["monitor"] and {renamed.get(k, k): v for k, v in saved["monitor"].items()}
    return {**saved, "monitor": monitor}


def _from_version_4(saved: State) -> State:
    """It knew nothing of random losses. The factors of H₀ read their older form themselves."""
    nothing = {"roughness": Roughness().state(), "draws": DrawRecord().state(), "averaging": None}
    return {**saved, **nothing}


def _wrong_size(found: int, sizes: list[int]) -> ValueError:
    return ValueError(
        f"This checkpoint is for parameters of other sizes ({found:,} numbers in all; this "
        f"optimizer has {sum(sizes):,}). Build the same model, or start without the checkpoint."
    )


def _from_torch(saved: State, sizes: list[int], trained: list[int]) -> State:
    """Convert the state of `torch.optim.LBFGS`, whose vectors span frozen parameters too."""
    counts = Counts(saved.get("n_iter", 0), saved.get("func_evals", 0))
    converted = pack(SolverState(counts, trained=trained), "LBFGS", sizes)
    converted["prev_loss"] = saved.get("prev_loss")
    if saved.get("d") is not None and saved["d"].numel() != sum(sizes):
        raise _wrong_size(saved["d"].numel(), sizes)
    if saved.get("old_stps"):
        pairs = list(zip(saved["old_stps"], saved["old_dirs"], strict=True))
        rows = torch.stack([vector for pair in pairs for vector in pair])
        columns = torch.split(rows, sizes, dim=1)
        rows = torch.cat([columns[index] for index in trained], dim=1)
        rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
        converted["curvature"] = {
            "rows": rows,
            "oldest": 0,
            "ys": (rows[0::2] * rows[1::2]).sum(dim=1),
            "gamma": torch.as_tensor(saved["H_diag"], device=rows.device),
            "adaptive": True,
            "root": None,
        }
    return converted
