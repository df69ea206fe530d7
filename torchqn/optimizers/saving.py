"""The second layer of every optimizer: its state, as torch shows, saves, loads and pickles it."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchqn.curvature.interface import State
from torchqn.device.precision import FullPrecision, widest_dtype
from torchqn.device.ranks import Share
from torchqn.device.space import real_size
from torchqn.methods.state import SolverState
from torchqn.optimizers import checkpoint, resharding
from torchqn.optimizers.configured import ConfiguredOptimizer
from torchqn.optimizers.groups import Groups
from torchqn.optimizers.runtime import Runtime, shaping
from torchqn.optimizers.snapshots import map_leaves
from torchqn.problem.errors import is_of_the_machine


class SavingOptimizer(ConfiguredOptimizer):
    """Fits a `SolverState` into torch's `state`, `state_dict` and pickles."""

    _pickled: ClassVar[tuple[str, ...]] = ("_shared", "_ranks", "_max_memory", "_trial_errors")
    _pickled += ("_compile",)

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._runtime = Runtime()
        self._publish_counts()

    def _shown_state(self) -> dict[str, Any]:
        """That of the first parameter."""
        groups = self.param_groups
        first = groups[0]["params"] or self._parameters()
        shown: dict[str, Any] = self.state[first[0]]
        return shown

    def _publish_counts(self, calls: int = 0, iterations: int = 0) -> None:
        """Put them where `torch.optim.LBFGS` keeps them, with those of a step that is under way."""
        state = self._runtime.state
        shown = self._shown_state()
        shown["n_iter"] = state.counts.n_iter + iterations
        shown["func_evals"] = state.counts.func_evals + calls
        if state.prev_loss is not None:
            shown["prev_loss"] = state.prev_loss

    def _show_call(self, calls: int) -> None:
        """As in torch, each call of a step but its first belongs to an iteration that has begun."""
        self._publish_counts(calls, iterations=min(calls, 1))

    def _solver_state(self) -> SolverState:
        # Emptying `state` is how programs reset torch's optimizers.
        if "n_iter" not in self._shown_state():
            self._runtime.state = SolverState()
            self._publish_counts()
        return self._runtime.state

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint that loads with `weights_only=True`. Later steps do not change it.

        Taking it copies no large tensor. With a `process_group` it gathers the curvature in
        host memory, so every rank must call it. For `torch.distributed.checkpoint` it gathers
        nothing, and each rank writes its own share.
        """
        if resharding.is_asked_for():
            entries = self._pack_shares()
        else:
            entries = {**self.state, self._parameters()[0]: self._pack()}
        with checkpoint.shown_as(self.state, entries):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the options and the state. A checkpoint that is refused changes nothing."""
        loaded: list[SolverState] = []

        def take(incoming: dict[str, Any]) -> dict[str, Any]:
            groups = self._merge_groups(incoming)
            saved = resharding.main_entry(incoming["state"])
            loaded.append(self._unpack(saved, incoming["param_groups"][0], groups))
            # torch would cast every tensor of the state to the first parameter's dtype.
            return {"state": {}, "param_groups": groups}

        def commit() -> None:
            self._runtime.state, self._runtime.result = loaded[0], None
            self._publish_counts()

        with checkpoint.loading(self, take, commit):
            super().load_state_dict(state_dict)

    def _merge_groups(self, incoming: dict[str, Any]) -> Groups:
        """The saved groups, with this optimizer's values for options that they lack."""
        if not {"state", "param_groups"} <= incoming.keys():
            raise ValueError("This is not an optimizer's checkpoint. Pass optimizer.state_dict().")
        ours = [len(group["params"]) for group in self.param_groups]
        theirs = [len(group["params"]) for group in incoming["param_groups"]]
        if ours != theirs:
            raise ValueError(
                f"This checkpoint has parameter groups of sizes {theirs}, and this optimizer of "
                f"{ours}. Build the same model and groups, or start without the checkpoint."
            )
        pairs = zip(self.param_groups, incoming["param_groups"], strict=True)
        # A dense method that was saved without a history_size had the whole matrix.
        return [{**own, "history_size": None, **saved} for own, saved in pairs]

    def _sizes(self) -> list[int]:
        return [real_size(parameter) for parameter in self._parameters()]

    def _pack(self) -> State:
        state = self._solver_state()
        saved = checkpoint.pack(state, self._method, self._sizes())
        saved = map_leaves(saved, Share, Share.whole)
        # What has been gathered is a copy already.
        return saved if state.curvature and state.curvature.split else self._lend(saved)

    def _pack_shares(self) -> dict[Tensor, State]:
        """An entry for each trainable parameter, as the loader demands. The first has it all."""
        state, trainable, parameters = self._solver_state(), self._trainable(), self._parameters()
        space = self._flatten(state.trained or trainable).space
        curvature = state.curvature or self._make_curvature(space, self._options())
        saved = checkpoint.pack(state, self._method, self._sizes())
        entries: dict[Tensor, State] = {p: {"header": b""} for p in parameters if p.requires_grad}
        whole = resharding.split_up(saved, curvature.largest_share(), space.device)
        return {**entries, parameters[trainable[0]]: self._lend(whole)}

    def _lend(self, saved: State) -> State:
        runtime = self._runtime
        if runtime.running:
            return map_leaves(saved, Tensor, torch.clone)
        return runtime.snapshots.lend(saved)

    def _unpack(self, saved: State, saved_group: dict[str, Any], groups: Groups) -> SolverState:
        try:
            sizes, trainable = self._sizes(), self._trainable()
            if "share" in saved:
                saved = resharding.put_together(saved, self._ranks)
            saved = checkpoint.upgrade(saved, saved_group, self._method, sizes, trainable)
            state, options = checkpoint.unpack(saved), self._options(groups)
            if state.trained:
                space = self._flatten(state.trained).space
                if widest_dtype(space.device) != torch.float64:
                    saved = map_leaves(saved, Tensor, torch.Tensor.float)
                with torch.no_grad(), FullPrecision(space.device):
                    state.adopt(self._make_curvature(space, options), saved["curvature"])
                    checkpoint.unpack_draws(state, saved, space)
                state.built_for = shaping(space, options)
        except (KeyError, IndexError, AttributeError, TypeError, RuntimeError) as error:
            if is_of_the_machine(error):
                raise
            raise ValueError(
                f"This checkpoint is damaged or incomplete ({error!r}). Load an earlier one, "
                "or start without it."
            ) from error
        return state

    def __getstate__(self) -> dict[str, Any]:
        # Hooks are left out, as torch leaves out its own.
        own = {name: getattr(self, name) for name in self._pickled}
        return {**super().__getstate__(), **own, "checkpoint": self._pack()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "checkpoint"})
        if "checkpoint" in state:
            groups = self.param_groups
            # What earlier releases did not have.
            self._trial_errors = state.get("_trial_errors")
            self._compile = state.get("_compile", False)
            added: State = {"maximize": False, "default_search": False, "redraw": "auto"}
            added |= dict.fromkeys(("history_size", "tolerance_relative"))
            for name in added.keys() - set(self._shared):
                self._shared = [*self._shared, name]
                for options in (self.defaults, *groups):
                    options[name] = added[name]
            self._runtime = Runtime(self._unpack(state["checkpoint"], groups[0], groups))
