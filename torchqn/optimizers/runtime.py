"""What changes as an optimizer runs."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torchqn.compiler.replay import Compiler
from torchqn.curvature.interface import Curvature
from torchqn.device.space import Space
from torchqn.methods.options import Options
from torchqn.methods.state import SolverState
from torchqn.optimizers.plan import Plan
from torchqn.optimizers.snapshots import Snapshots
from torchqn.problem.closure.replay import GradientBuffers
from torchqn.reporting.watched import IterationHook, Observer
from torchqn.result import Result


@dataclass
class Runtime:
    """The solver's state, and what no checkpoint holds.

    It is one object because Lightning wraps optimizers in a subclass that shares their
    attributes but not assignments to them.
    """

    state: SolverState = field(default_factory=SolverState)
    result: Result | None = None
    hooks: "OrderedDict[int, IterationHook]" = field(default_factory=OrderedDict)
    observers: "OrderedDict[int, Observer]" = field(default_factory=OrderedDict)
    warned: set[str] = field(default_factory=set)
    snapshots: Snapshots = field(default_factory=Snapshots)
    buffers: GradientBuffers = field(default_factory=GradientBuffers)
    plan: Plan | None = None
    running: bool = False
    compiler: Compiler = field(default_factory=Compiler)

    def curvature_over(self, trained: list[int], space: Space) -> Curvature | None:
        """The curvature, if it spans these very parameters."""
        old = self.state.curvature
        return old if old and (self.state.trained, old.space.n) == (trained, space.n) else None

    def prepare_curvature(
        self,
        trained: list[int],
        space: Space,
        options: Options,
        make: Callable[[Space, Options], Curvature],
    ) -> Curvature:
        """The curvature for these parameters and options, keeping what can be kept."""
        state, curvature = self.state, self.curvature_over(trained, space)
        # A snapshot that somebody still holds keeps the old tensors; the run goes on in copies.
        if curvature is None or self.snapshots.held or state.built_for != shaping(space, options):
            old, curvature = curvature, make(space, options)
            alike = old is not None and old.keeps == curvature.keeps
            state.adopt(curvature, state.curvature_state() if alike else None)
            state.trained, state.built_for = trained, shaping(space, options)
            if not alike:
                state.monitor = None
        self.snapshots.give_away()
        return curvature


def shaping(space: Space, options: Options) -> tuple[Any, ...]:
    """All that a curvature cannot change without being built anew."""
    trust_region = options.line_search_fn == "trust_region"
    history = options.history_size, options.history_dtype, options.form
    return space.dtype, space.device, *history, options.phi, trust_region
