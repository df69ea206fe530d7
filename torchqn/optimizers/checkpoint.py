"""The layout of a checkpoint for `torch.distributed.checkpoint`, which loads in place.

A new optimizer must show it the same keys and shapes as the one that was saved. So the curvature's
large tensor is padded to its full size, as a DTensor if it is split, and the rest is one leaf.

The checkpoint format: what `state_dict()["state"][0]` holds. docs/checkpoints.md lists it.

Checkpoints that share the optimizer's tensors, and stay valid while somebody holds them.
"""

import io
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchqn.core.checks import calling_modules
from torchqn.core.curvature import State
from torchqn.core.faults import MisfitRecord
from torchqn.core.loop import Monitor
from torchqn.core.parameters import is_sharded
from torchqn.core.ranks import Ranks, Share
from torchqn.core.state import Counts
from torchqn.core.vectors import Space
from torchqn.distributed import Group
from torchqn.draws import Averaging, DrawRecord, TrainingState

Leaf = TypeVar("Leaf")


class Snapshots:
    """Remembers what has been lent, so that the run can move to copies before it writes."""

    def __init__(self) -> None:
        self._lent: list[weakref.ref[torch.UntypedStorage]] = []

    @property
    def held(self) -> bool:
        return any(reference() is not None for reference in self._lent)

    def lend(self, saved: State) -> State:
        """The state, with its tensors on the same memory."""
        self._lent = [reference for reference in self._lent if reference() is not None]
        return map_leaves(saved, Tensor, self._alias)

    def give_away(self) -> None:
        """The run no longer uses the memory that was lent."""
        self._lent.clear()

    def _alias(self, tensor: Tensor) -> Tensor:
        """On a storage object of its own, which lives as long as any view of the alias does."""
        if type(tensor) is not Tensor or tensor.device.type not in ("cpu", "cuda"):
            return tensor.clone()
        self._lent.append(weakref.ref(storage := tensor.untyped_storage()[:]))
        layout = tensor.storage_offset(), tensor.shape, tensor.stride()
        return tensor.new_empty(0).set_(storage, *layout)


def map_leaves(state: State, kind: type[Leaf], function: Callable[[Leaf], Any]) -> State:
    """A copy of nested dicts with the function applied to each value of this kind."""

    def convert(value: Any) -> Any:
        if isinstance(value, dict):
            return map_leaves(value, kind, function)
        return function(value) if isinstance(value, kind) else value

    return {key: convert(value) for key, value in state.items()}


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


def pack(state: TrainingState, method: str, sizes: list[int]) -> State:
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


def unpack(saved: State) -> TrainingState:
    """Everything but the curvature and the draws, which need the optimizer's vector space."""
    counts = Counts(**{name: saved[name] for name in asdict(Counts())})
    monitor = None if saved["monitor"] is None else Monitor(**saved["monitor"])
    plain = {name: saved[name] for name in _PLAIN}
    state = TrainingState(counts, **plain, monitor=monitor, trained=list(saved["trained"]))
    state.roughness = MisfitRecord.loaded(saved["roughness"])
    state.draws = DrawRecord(saved["draws"]["numbers"])
    return state


def unpack_draws(state: TrainingState, saved: State, space: Space) -> None:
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
    return {**{name: getattr(TrainingState, name) for name in _PLAIN}, **saved}


def _from_version_3(saved: State) -> State:
    """The entries that version 4 adds to the curvature may be absent."""
    renamed = {"stall_promise": "stall_prediction"}
    monitor = saved["monitor"] and {renamed.get(k, k): v for k, v in saved["monitor"].items()}
    return {**saved, "monitor": monitor}


def _from_version_4(saved: State) -> State:
    """It knew nothing of random losses. The factors of H₀ read their older form themselves."""
    nothing = {
        "roughness": MisfitRecord().state(),
        "draws": DrawRecord().state(),
        "averaging": None,
    }
    return {**saved, **nothing}


def _wrong_size(found: int, sizes: list[int]) -> ValueError:
    return ValueError(
        f"This checkpoint is for parameters of other sizes ({found:,} numbers in all; this "
        f"optimizer has {sum(sizes):,}). Build the same model, or start without the checkpoint."
    )


def _from_torch(saved: State, sizes: list[int], trained: list[int]) -> State:
    """Convert the state of `torch.optim.LBFGS`, whose vectors span frozen parameters too."""
    counts = Counts(saved.get("n_iter", 0), saved.get("func_evals", 0))
    converted = pack(TrainingState(counts, trained=trained), "LBFGS", sizes)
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


def is_asked_for() -> bool:
    """It calls plain `state_dict()`, and gives no sign of itself but its place on the stack.

    No one layout serves all: it needs the keys that its files have, with a share on each rank,
    and the other callers need the documented keys, with the whole on every rank.
    """
    return any(name.startswith("torch.distributed.checkpoint") for name in calling_modules())


def split_up(saved: State, largest: Share | None, device: torch.device) -> State:
    """`largest` has the shape of the full share, and is None if there is no limit to it."""
    shares: list[Tensor] = []

    def take_out(share: Share) -> Any:
        if largest is None:
            return share.whole()
        shares.append(share.values)
        return _where_share_was(share)

    header, marked = io.BytesIO(), map_leaves(saved, Share, take_out)
    torch.save(map_leaves(marked, Tensor, _compact_copy), header)
    if largest is None:
        return {"header": header.getvalue(), "share": torch.zeros(1, device=device)}
    if shares and shares[0].shape == largest.values.shape:
        local = shares[0]
    else:
        local = torch.zeros_like(largest.values, device=device)
        if shares:
            local[: len(shares[0])] = shares[0]
    return {"header": header.getvalue(), "share": _spread(largest._replace(values=local))}


def main_entry(entries: dict[Any, State]) -> State:
    """The one parameter's entry that holds the state, in this layout or the plain one."""
    with_share = (key for key, entry in entries.items() if "share" in entry)
    key = next(with_share, next(iter(entries), None))
    # The loader files what is no tensor under the key as a string.
    return {**entries.get(key, {}), **entries.get(str(key), {})}


def put_together(entry: State, ranks: Ranks) -> State:
    """The inverse of `split_up`, after the loader has filled in this rank's share."""
    saved = torch.load(io.BytesIO(entry["header"]), weights_only=True)
    values = entry["share"]

    def put_back(marker: tuple[int, int]) -> Tensor | Share:
        dim, rows = marker
        if not is_sharded(values):
            return values[:rows]  # type: ignore[no-any-return]
        return Share(values.to_local()[:rows], dim, values.shape[dim], ranks)

    return map_leaves(saved, tuple, put_back)


def _where_share_was(share: Share) -> tuple[int, int]:
    """The only tuple in a state: the dimension that is split, and the rows that are in use."""
    return share.dim, share.shape[0]


def _compact_copy(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", copy=True)  # a view would be saved with all of its storage


def _spread(share: Share) -> Tensor:
    if not (isinstance(share.ranks, Group) and share.ranks.size > 1):
        return share.values
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import DTensor, Shard

    mesh = DeviceMesh.from_group(share.ranks.group, share.values.device.type)
    shape, placements = share.shape, [Shard(share.dim)]
    return DTensor.from_local(share.values, mesh, placements, shape=shape, stride=(shape[1], 1))
