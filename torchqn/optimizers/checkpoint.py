"""The checkpoint format: what `state_dict()["state"][0]` holds. docs/checkpoints.md lists it."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchqn.curvature.base import Curvature, State
from torchqn.monitor import Monitor
from torchqn.steppers import Tally

FORMAT_VERSION = 1


@dataclass
class Knowledge:
    """All that an optimizer has learnt and counted."""

    tally: Tally = field(default_factory=Tally)
    monitor: Monitor | None = None
    curvature: Curvature | None = None
    trained: list[int] = field(default_factory=list)  # the parameters that the curvature spans
    recipe: tuple[Any, ...] = ()  # the options and the space that it was built for

    def forget(self) -> None:
        self.monitor = self.curvature = None

    def adopt(self, curvature: Curvature, state: State | None) -> None:
        """Replace the curvature, filling the new one from a saved state if there is one."""
        if state is not None:
            curvature.load(state)
            curvature.ready = True
        self.curvature = curvature

    def curvature_state(self) -> State | None:
        return self.curvature.state() if self.curvature and self.curvature.ready else None


def pack(knowledge: Knowledge, method: str, sizes: list[int]) -> State:
    """Only dicts, lists, numbers, strings and tensors, for `weights_only=True`."""
    curvature = knowledge.curvature_state()
    return {
        **asdict(knowledge.tally),
        "format_version": FORMAT_VERSION,
        "method": method,
        "sizes": sizes,
        "trained": list(knowledge.trained),
        "monitor": None if knowledge.monitor is None else asdict(knowledge.monitor),
        "curvature": curvature,
    }


def unpack(saved: State) -> Knowledge:
    """Everything but the curvature, which needs an optimizer to build it."""
    tally = Tally(**{name: saved[name] for name in asdict(Tally())})
    monitor = None if saved["monitor"] is None else Monitor(**saved["monitor"])
    return Knowledge(tally, monitor, trained=list(saved["trained"]))


def upgrade(
    saved: State, group: dict[str, Any], method: str, sizes: list[int], trained: list[int]
) -> State:
    """Bring a saved state to the current format, or refuse it if it is for something else."""
    if "format_version" not in saved:
        if method != "LBFGS" or "history_size" not in group:
            raise ValueError(
                f"This checkpoint was not saved by torchqn's {method}. Load it into the kind of "
                "optimizer that saved it; torchqn.LBFGS also loads torch.optim.LBFGS's."
            )
        return _from_torch(saved, sizes, trained)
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
    return saved


def _wrong_size(found: int, sizes: list[int]) -> ValueError:
    return ValueError(
        f"This checkpoint is for parameters of other sizes ({found:,} numbers in all; this "
        f"optimizer has {sum(sizes):,}). Build the same model, or start without the checkpoint."
    )


def _from_torch(saved: State, sizes: list[int], trained: list[int]) -> State:
    """Convert the state of `torch.optim.LBFGS`, whose vectors span frozen parameters too."""
    tally = Tally(saved.get("n_iter", 0), saved.get("func_evals", 0))
    converted = pack(Knowledge(tally, trained=trained), "LBFGS", sizes)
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


def map_tensors(state: State, function: Callable[[Tensor], Tensor]) -> State:
    """A copy of nested dicts with the function applied to each tensor."""

    def convert(value: Any) -> Any:
        if isinstance(value, dict):
            return map_tensors(value, function)
        return function(value) if isinstance(value, Tensor) else value

    return {key: convert(value) for key, value in state.items()}


def tensors_in(state: Any) -> Iterator[Tensor]:
    if isinstance(state, dict):
        for value in state.values():
            yield from tensors_in(value)
    elif isinstance(state, Tensor):
        yield state
