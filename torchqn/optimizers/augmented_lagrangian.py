"""General constraints, around a quasi-Newton optimizer."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import fields
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torchqn.checks import check_count
from torchqn.device.eager import eager
from torchqn.driver import progress_bar
from torchqn.methods.multipliers import Multipliers
from torchqn.optimizers import LBFGS
from torchqn.optimizers.checkpoint import loading
from torchqn.optimizers.feedback import FAILURES, Feedback, checks_for_closure
from torchqn.optimizers.held import HeldClosure
from torchqn.optimizers.quasi_newton import QuasiNewton
from torchqn.optimizers.rounds import Rounds
from torchqn.optimizers.runtime import Runtime
from torchqn.optimizers.snapshots import map_leaves
from torchqn.problem.constraints import Evaluation
from torchqn.reporting.watched import Internals
from torchqn.result import ConstrainedResult, Status

_KEY = "multipliers"


class AugmentedLagrangian(Feedback, Optimizer):
    """Minimises a loss under constraints, by rounds of an inner optimizer, in its memory.

    It has the members of the other optimizers, except `inverse_hessian`. Its `result` has the
    `multipliers` and the `violation` too, and a hook's `loss` is the augmented one.

    Args:
        params: Parameters or parameter groups, on one device, in one process.
        inner: `LBFGS`, or another of the quasi-Newton classes.
        **options: For that, such as `max_iter`, `bounds`, `history_size` or `compile`.
    """

    _method = "AugmentedLagrangian"

    def __init__(self, params: ParamsT, inner: Callable[..., Any] = LBFGS, **options: Any) -> None:
        made = inner(params, **options) if callable(inner) else inner
        if not (callable(inner) and isinstance(made, QuasiNewton)):
            raise TypeError(f"inner must be a quasi-Newton class, such as LBFGS, got {inner!r}.")
        if made.internals.ranks.size > 1:
            raise ValueError(f"{self._method} runs in one process. Leave process_group out.")
        self.__setstate__({"_inner": made, _KEY: None})

    def __getstate__(self) -> dict[str, Any]:
        return {"_inner": self._inner, _KEY: self._saved_multipliers()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_inner" in state:  # else torch's `load_state_dict` is calling
            self._inner: QuasiNewton = state["_inner"]
            self._multipliers = Multipliers(**state[_KEY]) if state[_KEY] else None
            self._runtime = Runtime()
        inner = self._inner
        shared = {"defaults": inner.defaults, "state": inner.state}
        super().__setstate__({**shared, "param_groups": inner.param_groups})

    @property
    def internals(self) -> Internals:
        """For the package's own logger and functions. It is not public, and may change."""
        internals, own = self._inner.internals, self._multipliers
        return internals._replace(scalars={**internals.scalars, **(own.scalars() if own else {})})

    @eager
    @checks_for_closure
    def step(self, closure: Callable[[], Any]) -> Tensor:  # type: ignore[override]
        """Make up to `max_iter` iterations, and return the closure's first loss.

        The closure returns `loss, [Constraint(values, lower, upper), …]`, and does not call
        `backward()`. The loss may change between steps, but each constraint must keep its meaning,
        since it keeps its multiplier.
        """
        first, result = self._run(closure, None)
        if result.status in (*FAILURES, Status.INFEASIBLE):
            self._warn_once(result.status.message)
        return first

    @eager
    def solve(
        self, closure: Callable[[], Any], max_iter: int = 10_000, progress: bool = False
    ) -> ConstrainedResult:
        """Iterate until feasible and converged, or for at most `max_iter` iterations."""
        return self._run(closure, check_count("max_iter", max_iter, least=0), progress)[1]

    def reset(self) -> None:
        """Forget the curvature, the multipliers and the penalties. The counts go on."""
        self._inner.reset()
        self._multipliers = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. The curvature then starts anew, and the multipliers stay."""
        self._inner.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The inner optimizer's checkpoint, with the multipliers under a key of their own."""

        def fill(_: Optimizer, __: dict[str, Any]) -> dict[str, Any]:
            return {**self._inner.state_dict(), _KEY: self._saved_multipliers()}

        with self.register_state_dict_post_hook(fill, prepend=True):  # before the user's hooks
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the options and the state. A checkpoint that is refused changes nothing."""

        def take(incoming: dict[str, Any]) -> dict[str, Any]:
            saved, device = incoming.get(_KEY), self._inner._flat.space.device
            if saved is not None and saved.keys() != {each.name for each in fields(Multipliers)}:
                raise ValueError("This checkpoint's multipliers are damaged. Load an earlier one.")
            self._inner.load_state_dict({k: v for k, v in incoming.items() if k != _KEY})
            moved = saved and map_leaves(saved, Tensor, lambda each: each.to(device))
            self._multipliers, self._runtime.result = Multipliers(**moved) if moved else None, None
            return {"state": {}, "param_groups": incoming["param_groups"]}

        with loading(self, take, lambda: None):
            super().load_state_dict(state_dict)

    def _saved_multipliers(self) -> dict[str, Any] | None:
        """With no class of ours, whose place may change."""
        return dict(vars(self._multipliers)) if self._multipliers else None

    def _run(
        self, closure: Callable[[], Any], max_iter: int | None, progress: bool = False
    ) -> tuple[Tensor, ConstrainedResult]:
        if not callable(closure):
            raise TypeError(f"{self._method} needs a closure that gives the loss and constraints.")
        inner, self._runtime.result = self._inner, None
        if not inner.state:  # which is how programs reset torch's optimizers
            self._multipliers = None
        options = inner._plan().options
        draws = inner._solver_state().draws
        held = HeldClosure(closure, options.redraw, inner._flat.space.device, draws.numbers)
        rounds = Rounds(inner, held, self._multipliers, max_iter)
        self._multipliers = rounds.multipliers
        draws.numbers = held.numbers
        self._tell_draw(rounds.first_loss)
        with ExitStack() as watching:
            if self._runtime.hooks:
                tell = partial(self._call_hooks, torch.is_grad_enabled())
                watching.enter_context(inner.register_iteration_hook(lambda _, each: tell(each)))
            if progress:
                bar = watching.enter_context(progress_bar(self._method, max_iter))

                def count(*_: Any) -> None:
                    bar.update()

                watching.enter_context(inner.register_iteration_hook(count))
            result = held.qualify(rounds.finish(), max_iter is None, _size_of)
        self._finish_with(result)
        return rounds.first_loss, result


def _size_of(output: Any) -> Tensor:
    """One number that changes if the loss or a constraint does."""
    at = Evaluation.of(output)
    return at.loss.abs() + at.values.abs().sum()
