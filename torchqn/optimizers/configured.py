"""The first layer of every optimizer: its options, and the parts that they call for."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torchqn.checks import Unnamed, check_flag, check_memory_limit, plain
from torchqn.curvature.h0 import check_h0_size, parse_h0
from torchqn.curvature.interface import Curvature
from torchqn.device.ranks import ranks_of
from torchqn.device.space import Space
from torchqn.methods.options import Options
from torchqn.optimizers.groups import (
    Groups,
    parameters_of,
    read_bounds,
    read_options,
    refuse_misspelt,
    trainable,
)
from torchqn.problem.bounds import parse_bounds
from torchqn.problem.closure.parameters import FlatParameters, check_parameters
from torchqn.problem.closure.sharded import (
    ShardedParameters,
    is_sharded,
    mesh_ranks,
    refuse_flat_shards,
)
from torchqn.problem.errors import parse_trial_errors

# What every method takes: first the arguments of torch.optim.LBFGS, and then our own.
OPTIONS = ["lr", "max_iter", "max_eval", "tolerance_grad", "tolerance_change", "line_search_fn"]
OPTIONS += ["tolerance_relative", "history_size", "h0", "c1", "c2", "bounds", "maximize"]
OPTIONS += ["redraw"]


DEFAULT_SEARCH = Unnamed("strong_wolfe")


class ConfiguredOptimizer(Optimizer, ABC):
    """Refuses options and sizes that cannot work. A method fills in what is particular to it."""

    _method: ClassVar[str]
    _searches: ClassVar[tuple[str | None, ...]] = ("strong_wolfe", "backtracking", None)

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        process_group: Any,
        max_memory: float | None,
        trial_errors: Any,
        compile: Any,
    ) -> None:
        defaults = {name: plain(value) for name, value in defaults.items()}
        defaults["default_search"] = isinstance(defaults["line_search_fn"], Unnamed)
        if defaults["default_search"]:
            defaults["line_search_fn"] = str(DEFAULT_SEARCH)
        defaults.update(h0=parse_h0(defaults["h0"]), bounds=parse_bounds(defaults["bounds"]))
        self._shared = [name for name in defaults if name != "bounds"]
        self._ranks = ranks_of(process_group)
        self._max_memory = check_memory_limit(max_memory)
        self._trial_errors = parse_trial_errors(trial_errors)
        self._compile = check_flag("compile", compile)
        Optimizer.__init__(self, params, defaults)  # past torch.optim.LBFGS, if that is a base
        if not self._parameters():
            raise ValueError("optimizer got an empty parameter list")
        sharded = next(filter(is_sharded, self._parameters()), None)
        if sharded is not None and process_group is None:
            self._ranks = mesh_ranks(sharded)
        self._check_size(self._flatten(self._trainable()).space, self._options())

    @abstractmethod
    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        """Choose the curvature. It allocates nothing until it is used."""

    def _check_memory(self, space: Space, options: Options) -> None:
        """Raise MemoryError if the curvature would not fit."""

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        """Refuse combinations of options that cannot work."""
        if group["bounds"] is not None and not options.allows_bounds:
            raise ValueError(
                "bounds do not work with Newton, h0='hessian' or a trust region. "
                "Use LBFGS or BFGS with a line search."
            )
        if options.forces_factors and not (group["bounds"] is None and options.allows_bounds):
            raise ValueError(
                "h0='kronecker' does not work with bounds or a trust region. Use h0='auto', "
                "which leaves the factors out there."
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
            read_bounds(self.param_groups)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def _options(self, groups: Groups | None = None) -> Options:
        groups = groups or self.param_groups
        options = read_options(groups, self._shared, self._searches)
        for group in groups:
            self._check_support(options, group)
        return options

    def _check_size(self, space: Space, options: Options) -> None:
        check_h0_size(options.h0, space.n)
        self._check_memory(space, options)

    def _parameters(self) -> list[Tensor]:
        return parameters_of(self.param_groups)

    def _trainable(self) -> list[int]:
        return trainable(self._parameters())

    def _flatten(self, trained: list[int]) -> FlatParameters:
        everything = self._parameters()
        parameters = [everything[index] for index in trained]
        refuse_flat_shards(parameters)
        kind = ShardedParameters if any(map(is_sharded, parameters)) else FlatParameters
        return kind(parameters, self._ranks)
