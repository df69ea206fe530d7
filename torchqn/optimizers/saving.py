"""The part of every optimizer that keeps its options and state, and saves and loads them."""

import weakref
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torchqn import checkpoint
from torchqn.bounds import Bounds, check_fit, parse_bounds
from torchqn.checkpoint import Knowledge
from torchqn.curvature.base import Curvature, State
from torchqn.curvature.direct import DirectSR1
from torchqn.options import Options, check_h0_size, parse_h0, plain, read_options, refuse_misspelt
from torchqn.parameters import FlatParameters, check_parameters, real_size
from torchqn.ranks import Ranks
from torchqn.result import Iteration, Result
from torchqn.sharded import ShardedParameters, is_sharded, mesh_ranks
from torchqn.space import Space

IterationHook: TypeAlias = Callable[[Any, Iteration], Any]


@dataclass
class Session:
    """What changes as an optimizer runs.

    It is one object because Lightning wraps optimizers in a subclass that shares their
    attributes but not assignments to them.
    """

    knowledge: Knowledge = field(default_factory=Knowledge)
    result: Result | None = None
    hooks: "OrderedDict[int, IterationHook]" = field(default_factory=OrderedDict)
    warned: set[str] = field(default_factory=set)
    lent: "list[weakref.ref[Tensor]]" = field(default_factory=list)  # by `state_dict`
    running: bool = False


class StatefulOptimizer(Optimizer, ABC):
    """Checks options, builds the curvature that they call for, and checkpoints it."""

    _method: ClassVar[str]
    _searches: ClassVar[tuple[str | None, ...]] = ("strong_wolfe", "backtracking", None)

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], ranks: Ranks, max_memory: float | None
    ) -> None:
        if max_memory is not None and not (isinstance(max_memory, int | float) and max_memory > 0):
            raise ValueError(f"max_memory must be a positive number of bytes, got {max_memory!r}.")
        defaults = {name: plain(value) for name, value in defaults.items()}
        defaults.update(h0=parse_h0(defaults["h0"]), bounds=parse_bounds(defaults["bounds"]))
        self._shared = [name for name in defaults if name != "bounds"]
        self._ranks = ranks
        self._max_memory = max_memory
        self._session = Session()
        Optimizer.__init__(self, params, defaults)  # past torch.optim.LBFGS, if that is a base
        if not self._parameters():
            raise ValueError("optimizer got an empty parameter list")
        sharded = next(filter(is_sharded, self._parameters()), None)
        if sharded is not None and type(ranks) is Ranks:
            self._ranks = mesh_ranks(sharded)
        space, options = self._flatten(self._trainable()).space, self._options()
        check_h0_size(options.h0, space.n)
        self._check_memory(space, options)
        self._publish_counts()

    @abstractmethod
    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        """Choose the curvature. It allocates nothing until it is used."""

    def _check_memory(self, space: Space, options: Options) -> None:
        """Raise MemoryError if the curvature would not fit."""

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        """Refuse combinations of options that cannot work."""
        if group["bounds"] is None:
            return
        if options.starts_from_hessian or options.line_search_fn == "trust_region":
            raise ValueError(
                "bounds do not work with Newton, h0='hessian' or a trust region. "
                "Use LBFGS or BFGS with a line search."
            )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the flat vector. The curvature then starts anew."""
        super().add_param_group(param_group)
        try:
            refuse_misspelt(param_group, [*self._shared, "bounds"])
            param_group.update({name: plain(param_group[name]) for name in self._shared})
            if param_group["h0"] is not self.defaults["h0"]:
                param_group["h0"] = parse_h0(param_group["h0"])
            check_parameters(self._parameters())
            self._options()
            self._bounds()
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def _options(self, groups: list[dict[str, Any]] | None = None) -> Options:
        groups = groups or self.param_groups
        options = read_options(groups, self._shared, self._searches)
        for group in groups:
            self._check_support(options, group)
        return options

    def _parameters(self) -> list[Tensor]:
        """Each once, although a group may list a tied parameter twice."""
        return list({id(p): p for group in self.param_groups for p in group["params"]}.values())

    def _trainable(self) -> list[int]:
        usable = [(index, p) for index, p in enumerate(self._parameters()) if p.numel()]
        # If none requires a gradient, the closure may be about to assign `.grad` itself.
        trainable = [index for index, p in usable if p.requires_grad] or [
            index for index, p in usable if p.is_floating_point() or p.is_complex()
        ]
        if not trainable:
            raise ValueError(
                "There is nothing to optimize: every parameter is empty or of an integer dtype. "
                "Pass floating-point tensors with requires_grad=True."
            )
        return trainable

    def _bounds(self) -> dict[int, Bounds | None]:
        """By the id of the parameter."""
        found = {}
        for group in self.param_groups:
            group["bounds"] = bounds = parse_bounds(group["bounds"])
            for parameter in group["params"]:
                if bounds is not None:
                    check_fit(bounds, parameter)
                found[id(parameter)] = bounds
        return found

    def _flatten(self, trained: list[int]) -> FlatParameters:
        everything = self._parameters()
        parameters = [everything[index] for index in trained]
        kind = ShardedParameters if any(map(is_sharded, parameters)) else FlatParameters
        return kind(parameters, self._ranks)

    def _prepare(self, trained: list[int], space: Space, options: Options) -> Curvature:
        """The curvature for these parameters and options, keeping what can be kept."""
        session, knowledge = self._session, self._session.knowledge
        old = knowledge.curvature
        if old is not None and (knowledge.trained != trained or old.space.n != space.n):
            old = None
        # A snapshot that somebody still holds keeps the old tensors; the run goes on in copies.
        held = any(reference() is not None for reference in session.lent)
        if old is None or held or knowledge.recipe != _recipe(space, options):
            if old is None:
                check_h0_size(options.h0, space.n)
                self._check_memory(space, options)
            new = self._make_curvature(space, options)
            alike = old is not None and isinstance(old, DirectSR1) == isinstance(new, DirectSR1)
            knowledge.adopt(new, knowledge.curvature_state() if alike else None)
            knowledge.trained, knowledge.recipe = trained, _recipe(space, options)
            if not alike:
                knowledge.monitor = None
        session.lent.clear()
        assert knowledge.curvature is not None
        return knowledge.curvature

    def _publish_counts(self) -> None:
        """Where `torch.optim.LBFGS` keeps them, and libraries look."""
        tally = self._session.knowledge.tally
        self.state[self._parameters()[0]].update(n_iter=tally.n_iter, func_evals=tally.func_evals)

    def _knowledge(self) -> Knowledge:
        # Emptying `state` is how programs reset torch's optimizers.
        if "n_iter" not in self.state[self._parameters()[0]]:
            self._session.knowledge = Knowledge()
            self._publish_counts()
        return self._session.knowledge

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint that loads with `weights_only=True`. Later steps do not change it.

        Taking it copies no large tensor. With a `process_group` it gathers the curvature in
        host memory, so every rank must call it.
        """
        saved, first = self._pack(), self._parameters()[0]
        counts, self.state[first] = self.state[first], saved
        try:
            return super().state_dict()
        finally:
            self.state[first] = counts

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the options and the state. A checkpoint that is refused changes nothing."""
        loaded: list[Knowledge] = []

        def take(_: Optimizer, incoming: dict[str, Any]) -> dict[str, Any]:
            groups = self._merge_groups(incoming)
            saved: State = next(iter(incoming["state"].values()), {})
            loaded.append(self._unpack(saved, incoming["param_groups"][0], groups))
            # torch would cast every tensor of the state to the first parameter's dtype.
            return {"state": {}, "param_groups": groups}

        def commit(_: Optimizer) -> None:
            self._session.knowledge, self._session.result = loaded[0], None
            self._publish_counts()

        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(commit, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _merge_groups(self, incoming: dict[str, Any]) -> list[dict[str, Any]]:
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
        return [{**own, **saved} for own, saved in pairs]

    def _sizes(self) -> list[int]:
        return [real_size(parameter) for parameter in self._parameters()]

    def _pack(self) -> State:
        saved = checkpoint.pack(self._knowledge(), self._method, self._sizes())
        session = self._session
        if session.knowledge.curvature and session.knowledge.curvature.split:
            return saved  # gathered, and so a copy already
        if session.running:
            return checkpoint.map_tensors(saved, torch.clone)
        saved = checkpoint.map_tensors(saved, torch.detach)
        session.lent = [reference for reference in session.lent if reference() is not None]
        session.lent += map(weakref.ref, checkpoint.tensors_in(saved))
        return saved

    def _unpack(
        self, saved: State, saved_group: dict[str, Any], groups: list[dict[str, Any]]
    ) -> Knowledge:
        try:
            sizes, trainable = self._sizes(), self._trainable()
            saved = checkpoint.upgrade(saved, saved_group, self._method, sizes, trainable)
            knowledge, options = checkpoint.unpack(saved), self._options(groups)
            if knowledge.trained:
                space = self._flatten(knowledge.trained).space
                with torch.no_grad():
                    knowledge.adopt(self._make_curvature(space, options), saved["curvature"])
                knowledge.recipe = _recipe(space, options)
        except (KeyError, IndexError, AttributeError, TypeError, RuntimeError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            raise ValueError(
                f"This checkpoint is damaged or incomplete ({error!r}). Load an earlier one, "
                "or start without it."
            ) from error
        return knowledge

    def __getstate__(self) -> dict[str, Any]:
        # Hooks are left out, as torch leaves out its own.
        own = {name: getattr(self, name) for name in self._pickled}
        return {**super().__getstate__(), **own, "checkpoint": self._pack()}

    _pickled: ClassVar[tuple[str, ...]] = ("_shared", "_ranks", "_max_memory")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "checkpoint"})
        if "checkpoint" in state:
            groups = self.param_groups
            self._session = Session(self._unpack(state["checkpoint"], groups[0], groups))


def _recipe(space: Space, options: Options) -> tuple[Any, ...]:
    """What a curvature is built from."""
    trust_region = options.line_search_fn == "trust_region"
    history = options.history_size, options.history_dtype, options.form
    return space.dtype, space.device, *history, options.phi, trust_region
