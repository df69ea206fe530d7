"""Saving and loading an optimizer's state. docs/checkpoints.md lists every key.

`pack` turns a `TrainingState` into what `state_dict()["state"][0]` holds. To load that, `upgrade`
brings it to the current format, and `unpack` turns it back. The other parts of this file are:

- the glue to torch's `state_dict` and `load_state_dict`;
- `Snapshots`, by which a checkpoint shares the optimizer's tensors and yet stays valid;
- a second layout, for `torch.distributed.checkpoint`.
"""

import io
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchqn.core.checks import calling_modules
from torchqn.core.curvature import Curvature, State
from torchqn.core.device import FullPrecision, widest_dtype
from torchqn.core.faults import MisfitRecord
from torchqn.core.loop import Monitor
from torchqn.core.options import Options
from torchqn.core.parameters import is_sharded
from torchqn.core.ranks import Ranks, Share
from torchqn.core.state import Counts
from torchqn.core.vectors import Space
from torchqn.distributed import Group
from torchqn.draws import Averaging, DrawRecord, TrainingState
from torchqn.optimizers.groups import (
    Groups,
    curvature_settings,
    flatten_parameters,
    real_sizes,
    trainable_indices,
)

FORMAT_VERSION = 5
# The fields of a `TrainingState` that are saved as they are.
_SCALAR_FIELDS = ("first_trial", "stride", "prev_loss", "edited")
# Any field of a saved record has its own name as its key, except for these.
_KEY_OF_FIELD = {
    # Monitor
    "failed_restarts": "futile_restarts",
    # DrawRecord and FitSeries
    "unhelpful_fits": "unpaid",
    "unhelpful_gain": "unpaid_gain",
    "lost_gain": "waste",
    "has_unconfirmed_fit": "is_doubted",
    # Multipliers
    "last_value": "left_at",
    "feasible_loss": "doubted",
    "round_start": "begun",
    "review_at": "due",
    "reviewed_value": "seen",
    "examines_stalls": "is_judged",
    "is_second_start": "is_second",
    "failed_rounds": "futile",
}
_FIELD_OF_KEY = {key: name for name, key in _KEY_OF_FIELD.items()}

_Leaf = TypeVar("_Leaf")


def pack(state: TrainingState, method: str, parameters: Sequence[Tensor]) -> State:
    """Return the state as dicts, lists, numbers, strings and tensors, for `weights_only=True`.

    No tensor is copied, and a matrix that is split over ranks is still a `Share`.
    """
    return {
        **asdict(state.counts),
        **{name: getattr(state, name) for name in _SCALAR_FIELDS},
        **label(method, parameters),
        "trained": list(state.trained),
        "monitor": None if state.monitor is None else to_keys(vars(state.monitor)),
        "curvature": state.curvature_state(),
        "roughness": state.misfit_record.state(),
        "draws": to_keys(state.draws.state()),
        "averaging": None if state.averaging is None else state.averaging.state(),
    }


def unpack(
    saved: State,
    parameters: Sequence[Tensor],
    ranks: Ranks,
    options: Options,
    make_curvature: Callable[[Space, Options], Curvature],
) -> TrainingState:
    """Rebuild a state from the current format, in the parameters' dtype and on their device."""
    state = TrainingState(
        Counts(**{name: saved[name] for name in asdict(Counts())}),
        **{name: saved[name] for name in _SCALAR_FIELDS},
        monitor=None if saved["monitor"] is None else Monitor(**to_fields(saved["monitor"])),
        trained=list(saved["trained"]),
        misfit_record=MisfitRecord.loaded(saved["roughness"]),
        draws=DrawRecord(saved["draws"]["numbers"]),
    )
    if not state.trained:  # it was saved before the first step
        return state
    space = flatten_parameters(parameters, state.trained, ranks).space
    if widest_dtype(space.device) != torch.float64:
        saved = map_leaves(saved, Tensor, torch.Tensor.float)
    with torch.no_grad(), FullPrecision(space.device):
        state.adopt(make_curvature(space, options), saved["curvature"])
        state.draws = DrawRecord.loaded(space, to_fields(saved["draws"]))
        if saved["averaging"] is not None:
            state.averaging = Averaging.loaded(space, saved["averaging"])
    state.built_for = curvature_settings(space, options)
    return state


def to_keys(record: State, names: dict[str, str] = _KEY_OF_FIELD) -> State:
    """Return a copy of a record's fields, and of any record within, under their saved keys."""
    return {
        names.get(name, name): to_keys(value, names) if isinstance(value, dict) else value
        for name, value in record.items()
    }


def to_fields(saved: State) -> State:
    """Undo `to_keys`."""
    return to_keys(saved, _FIELD_OF_KEY)


def label(method: str, parameters: Sequence[Tensor]) -> State:
    """Return the entries that say which format, method and parameters a checkpoint is for."""
    return {"format_version": FORMAT_VERSION, "method": method, "sizes": real_sizes(parameters)}


def check_label(saved: State, method: str, parameters: Sequence[Tensor]) -> None:
    """Raise ValueError if a checkpoint is of a newer format, another method or other sizes."""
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
    sizes = real_sizes(parameters)
    if list(saved["sizes"]) != sizes:
        raise _wrong_size_error(sum(saved["sizes"]), sum(sizes))


def _wrong_size_error(saved_size: int, size: int) -> ValueError:
    return ValueError(
        f"This checkpoint is for parameters of other sizes ({saved_size:,} numbers in all; this "
        f"optimizer has {size:,}). Build the same model, or start without the checkpoint."
    )


def upgrade(
    saved: State, saved_group: dict[str, Any], method: str, parameters: Sequence[Tensor]
) -> State:
    """Bring a saved state to the current format, or refuse it if it is for something else.

    `saved_group` is the checkpoint's first parameter group, by which torch's L-BFGS is recognised.
    """
    if "format_version" not in saved and method == "LBFGS" and "history_size" in saved_group:
        return _convert_from_torch(saved, parameters)
    check_label(saved, method, parameters)
    version = saved["format_version"]
    saved = dict(saved)
    if version <= 1 and saved["monitor"]:
        # Its test of a minimum could be wrong, so a point that it passed is examined again.
        saved["monitor"] = dict(saved["monitor"])
        saved["monitor"]["stalled"] = saved["monitor"].pop("settled")
    if version <= 2:
        for name in _SCALAR_FIELDS:
            saved.setdefault(name, getattr(TrainingState, name))
    if version <= 3 and saved["monitor"]:
        # Version 4 also adds entries to the curvature, which loads without them.
        renamed = {"stall_promise": "stall_prediction"}
        saved["monitor"] = {renamed.get(key, key): value for key, value in saved["monitor"].items()}
    if version <= 4:
        # It knew nothing of random losses. The factors of H₀ read their older form themselves.
        saved.update(roughness=MisfitRecord().state(), draws=DrawRecord().state(), averaging=None)
    return saved


def _convert_from_torch(saved: State, parameters: Sequence[Tensor]) -> State:
    """Convert the state of `torch.optim.LBFGS`, whose vectors span frozen parameters too."""
    sizes = real_sizes(parameters)
    trained = trainable_indices(parameters)
    counts = Counts(saved.get("n_iter", 0), saved.get("func_evals", 0))
    converted = pack(TrainingState(counts, trained=trained), "LBFGS", parameters)
    converted["prev_loss"] = saved.get("prev_loss")
    if saved.get("d") is not None and saved["d"].numel() != sum(sizes):
        raise _wrong_size_error(saved["d"].numel(), sum(sizes))
    if saved.get("old_stps"):
        pairs = list(zip(saved["old_stps"], saved["old_dirs"], strict=True))
        rows = torch.stack([vector for pair in pairs for vector in pair])  # s₀, y₀, s₁, y₁, …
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


def map_leaves(state: State, kind: type[_Leaf], function: Callable[[_Leaf], Any]) -> State:
    """Return a copy of nested dicts, with the function applied to each value of this kind."""
    mapped = {}
    for key, value in state.items():
        if isinstance(value, dict):
            value = map_leaves(value, kind, function)
        elif isinstance(value, kind):
            value = function(value)
        mapped[key] = value
    return mapped


# The optimizers save and load through torch's own methods, so that the user's hooks run as usual.


@contextmanager
def state_replaced_by(optimizer: Optimizer, entries: dict[Any, State]) -> Iterator[None]:
    """Put these entries in `optimizer.state` while torch's `state_dict` reads it."""
    state = optimizer.state
    usual_entries = dict(state)
    state.clear()
    state.update(entries)
    try:
        yield
    finally:
        state.clear()
        state.update(usual_entries)


@contextmanager
def intercepting_load(
    optimizer: Optimizer, read: Callable[[State], State], commit: Callable[[], None]
) -> Iterator[None]:
    """Hook into torch's `load_state_dict`, between the user's pre-hooks and post-hooks.

    Args:
        optimizer: The optimizer that is about to load.
        read: Gets the checkpoint after the user's pre-hooks, and returns what torch is to load.
        commit: Runs once torch has loaded that, and before the user's post-hooks.
    """
    with (
        optimizer.register_load_state_dict_pre_hook(lambda _, incoming: read(incoming)),
        optimizer.register_load_state_dict_post_hook(lambda _: commit(), prepend=True),
    ):
        yield


def merge_groups(groups: Groups, incoming: State) -> Groups:
    """Return a checkpoint's groups, with the values from `groups` for options that they lack."""
    if not {"state", "param_groups"} <= incoming.keys():
        raise ValueError("This is not an optimizer's checkpoint. Pass optimizer.state_dict().")
    sizes = [len(group["params"]) for group in groups]
    saved_sizes = [len(group["params"]) for group in incoming["param_groups"]]
    if sizes != saved_sizes:
        raise ValueError(
            f"This checkpoint has parameter groups of sizes {saved_sizes}, and this optimizer of "
            f"{sizes}. Build the same model and groups, or start without the checkpoint."
        )
    pairs = zip(groups, incoming["param_groups"], strict=True)
    # A dense method that was saved without a history_size had the whole matrix.
    return [{**group, "history_size": None, **saved_group} for group, saved_group in pairs]


def main_entry(entries: dict[Any, State]) -> State:
    """Return the one entry of `state_dict["state"]` that holds the state, in either layout."""
    keys_with_share = (key for key, entry in entries.items() if "share" in entry)
    key = next(keys_with_share, next(iter(entries), None))
    # `torch.distributed.checkpoint` files what is no tensor under the key as a string.
    return {**entries.get(key, {}), **entries.get(str(key), {})}


class Snapshots:
    """Copy-on-write for checkpoints, which share the optimizer's tensors when they are taken.

    If one is still held at the next step, the optimizer moves on to copies before it writes.
    """

    def __init__(self) -> None:
        self._storages: list[weakref.ref[torch.UntypedStorage]] = []

    @property
    def is_any_held(self) -> bool:
        """Whether anybody still holds a tensor of a snapshot, or a view of one."""
        return any(reference() is not None for reference in self._storages)

    def take(self, saved: State, is_running: bool) -> State:
        """Return a version of `saved` that later steps will not change.

        It shares the memory of `saved`, unless a step `is_running` and so is about to write to it.
        """
        if is_running:
            return map_leaves(saved, Tensor, torch.clone)
        self._storages = [reference for reference in self._storages if reference() is not None]
        return map_leaves(saved, Tensor, self._alias)

    def forget(self) -> None:
        """Stop watching the snapshots, once the optimizer no longer uses their memory."""
        self._storages.clear()

    def _alias(self, tensor: Tensor) -> Tensor:
        """Return the same memory under a new storage object, which lives as long as any view."""
        if type(tensor) is not Tensor or tensor.device.type not in ("cpu", "cuda"):
            return tensor.clone()
        storage = tensor.untyped_storage()[:]
        self._storages.append(weakref.ref(storage))
        alias = tensor.new_empty(0)
        return alias.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())


# `torch.distributed.checkpoint` loads in place, so a new optimizer must show it the same keys and
# shapes as the one that was saved. Its layout therefore has just two entries: "share" is the
# curvature's large tensor, padded to its full size, and "header" is all the rest as bytes.


def is_distributed_checkpoint_calling() -> bool:
    """Return whether `torch.distributed.checkpoint` is among the callers.

    It calls plain `state_dict()`, and gives no sign of itself but its place on the stack. No one
    layout serves all: it needs the keys that its files have, with a share on each rank, and other
    callers need the documented keys, with the whole on every rank.
    """
    return any(name.startswith("torch.distributed.checkpoint") for name in calling_modules())


def to_distributed_layout(saved: State, largest: Share | None, device: torch.device) -> State:
    """Split a packed state into its "header" and this rank's "share".

    Args:
        saved: What `pack` has returned.
        largest: A share of the shape that the curvature's has when it is full. It is None if there
            is no limit to that, and then everything goes into the header.
        device: That of the parameters.
    """
    shares: list[Tensor] = []

    def take_out(share: Share) -> Tensor | tuple[int, int]:
        if largest is None:
            return share.whole()
        shares.append(share.values)
        # The only tuple in a state marks the place: the split dimension, and the rows in use.
        return share.dim, share.shape[0]

    rest = map_leaves(saved, Share, take_out)
    header = io.BytesIO()
    # These are copies, since a view would be saved with all of its storage.
    torch.save(map_leaves(rest, Tensor, lambda tensor: tensor.to("cpu", copy=True)), header)
    if largest is None:
        return {"header": header.getvalue(), "share": torch.zeros(1, device=device)}
    if shares and shares[0].shape == largest.values.shape:
        padded = shares[0]
    else:
        padded = torch.zeros_like(largest.values, device=device)
        if shares:
            padded[: len(shares[0])] = shares[0]
    return {"header": header.getvalue(), "share": _as_dtensor(largest._replace(values=padded))}


def from_distributed_layout(entry: State, ranks: Ranks) -> State:
    """Undo `to_distributed_layout`, after the loader has filled in this rank's share."""
    saved = torch.load(io.BytesIO(entry["header"]), weights_only=True)
    values = entry["share"]

    def put_back(marker: tuple[int, int]) -> Tensor | Share:
        dim, rows = marker
        if not is_sharded(values):
            return values[:rows]  # type: ignore[no-any-return]
        return Share(values.to_local()[:rows], dim, values.shape[dim], ranks)

    return map_leaves(saved, tuple, put_back)


def _as_dtensor(share: Share) -> Tensor:
    """Return a share as a DTensor, or as a plain tensor if there is only one rank."""
    if not (isinstance(share.ranks, Group) and share.ranks.size > 1):
        return share.values
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import DTensor, Shard

    mesh = DeviceMesh.from_group(share.ranks.group, share.values.device.type)
    shape = share.shape
    placements = [Shard(share.dim)]
    return DTensor.from_local(share.values, mesh, placements, shape=shape, stride=(shape[1], 1))
