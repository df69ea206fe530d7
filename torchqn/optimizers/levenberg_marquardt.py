"""The Levenberg-Marquardt method, for a closure that returns residuals."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torchqn.core.bounds import parse_bounds, unblocked
from torchqn.core.checks import (
    check_choice,
    check_count,
    check_flag,
    check_memory_limit,
    options_of,
    plain,
    refuse_unknown,
)
from torchqn.core.closure import REDRAW_CHOICES
from torchqn.core.device import eager
from torchqn.core.errors import TrialErrors, parse_trial_errors
from torchqn.core.loop import TOLERANCES, Limits, Run
from torchqn.core.parameters import FlatParameters, is_sharded
from torchqn.core.ranks import Ranks
from torchqn.core.result import FAILURES, Iteration, Result, ending
from torchqn.core.state import Counts, describe
from torchqn.core.vectors import Move, Point, real_size
from torchqn.distributed import refuse_flat_shards, world_size
from torchqn.draws import HeldClosure, TrainingState
from torchqn.fit import (
    FEW_VARIABLES,
    FIRST_DAMPING,
    ClosureResiduals,
    Cost,
    FitSetup,
    LevenbergMarquardtMethod,
)
from torchqn.optimizers import checkpoint
from torchqn.optimizers.checkpoint import main_entry
from torchqn.optimizers.feedback import Feedback, Internals, Runtime, checks_for_closure
from torchqn.optimizers.groups import box_of, parameters_of, read_bounds, shared_values, trainable

_SHARED = ("max_iter", *TOLERANCES, "loss", "f_scale", "redraw")
_FRESH = {"n_iter": 0, "func_evals": 0, "damping": FIRST_DAMPING, "numbers": None}


class LevenbergMarquardt(Feedback, Optimizer):
    """Minimises the cost ½‖r‖² of m residuals in n parameters: O(mn) memory, O(mn min(m, n)) time.

    (JᵀJ + λD²) v = −Jᵀr, and v is then bent by geodesic acceleration

    It has the members of the other optimizers, except `inverse_hessian`. A Jacobian that would
    not fit is refused with a MemoryError as soon as the closure has shown its size.

    Args:
        params: Parameters or parameter groups, on one device. Up to 200 numbers each get a scale
            of their own in D; more are taken for a network's weights, and share one.
        max_iter: The most iterations in one `step`.
        tolerance_grad: As for `LBFGS`, on the cost.
        tolerance_change: As for `LBFGS`, on the cost.
        tolerance_relative: As for `LBFGS`, on the cost.
        loss: As for `least_squares`.
        f_scale: As for `least_squares`.
        bounds: As for `LBFGS`.
        max_memory: Bytes that the matrices may take, in place of the memory that is free.
        trial_errors: As for `LBFGS`.
        compile: As for `LBFGS`, for the residuals and for their Jacobian.
        redraw: As for `LBFGS`, but "auto" keeps one draw for the whole of each `step` or `solve`.
    """

    _method = "LevenbergMarquardt"

    def __init__(
        self,
        params: ParamsT,
        *,
        max_iter: int = 20,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        tolerance_relative: float | None = None,
        loss: str = "linear",
        f_scale: float = 1.0,
        bounds: Any = None,
        max_memory: float | None = None,
        trial_errors: TrialErrors = None,
        compile: bool = False,
        redraw: str = "auto",
        **unknown: Any,
    ) -> None:
        refuse_unknown(self._method, unknown, options_of(LevenbergMarquardt.__init__))
        tolerances = tolerance_grad, tolerance_change, tolerance_relative
        shared = map(plain, (max_iter, *tolerances, loss, f_scale, redraw))
        defaults = dict(zip(_SHARED, shared, strict=True), bounds=parse_bounds(bounds))
        super().__init__(params, defaults)
        self._max_memory = check_memory_limit(max_memory)
        self._trial_errors = parse_trial_errors(trial_errors)
        self._compile, self._runtime = check_flag("compile", compile), Runtime()
        self._options(), self._flatten(), read_bounds(self.param_groups)  # refuse now, not later
        self._learnt()

    @property
    def internals(self) -> Internals:
        """For the package's own logger and functions. It is not public, and may change."""
        learnt = self._learnt()
        state = TrainingState(Counts(learnt["n_iter"], learnt["func_evals"]))
        scalars = {"curvature/damping": learnt["damping"]}
        return Internals(Ranks(), self._max_memory, None, state, scalars)

    @eager
    @checks_for_closure
    def step(self, closure: Callable[[], Any]) -> Tensor:  # type: ignore[override]
        """Make up to `max_iter` iterations, and return the cost before them.

        The closure returns a tensor of residuals, a `per_sample`, or a list of these, and does not
        call `backward()`. It may change between steps.
        """
        first, result = self._run(closure, *self._options(), is_step=True)
        if result.status in FAILURES:
            self._warn_once(result.message)
        return first

    @eager
    def solve(
        self, closure: Callable[[], Any], max_iter: int = 10_000, progress: bool = False
    ) -> Result:
        """Iterate until converged, or for at most `max_iter` iterations. `fun` is the cost."""
        cost, limits = self._options()
        limits = replace(limits, max_iter=check_count("max_iter", max_iter, least=0))
        bar = self._method if progress else None
        return self._run(closure, cost, limits, is_step=False, bar=bar)[1]

    def reset(self) -> None:
        """Forget the damping, from the next step on. The counts go on."""
        self._learnt()["damping"] = FIRST_DAMPING

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint that loads with `weights_only=True`."""
        saved = {**self._learnt(), **checkpoint.label(self._method, self._sizes())}
        # Under each parameter, as torch.distributed.checkpoint demands.
        entries = {parameter: dict(saved) for parameter in parameters_of(self.param_groups)}
        with checkpoint.shown_as(self.state, entries):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the options and the state. A checkpoint that is refused changes nothing."""
        loaded: dict[str, Any] = {}

        def take(incoming: dict[str, Any]) -> dict[str, Any]:
            saved = main_entry(incoming["state"])
            checkpoint.check_label(saved, self._method, self._sizes())
            saved.setdefault("numbers", None)  # which formats up to 4 did not have
            loaded.update({name: saved[name] for name in _FRESH})
            return {"state": {}, "param_groups": incoming["param_groups"]}

        with checkpoint.loading(self, take, commit=lambda: self._learnt().update(loaded)):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("_max_memory", "_trial_errors", "_compile")}
        return {**super().__getstate__(), **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_runtime", Runtime())
        vars(self).setdefault("_compile", False)
        for options in (self.defaults, *self.param_groups):
            options.setdefault("tolerance_relative", None)  # which 0.2.0 did not have
            options.setdefault("redraw", "auto")  # and 0.3.0

    def _learnt(self) -> dict[str, Any]:
        """The state, which is where torch keeps it. Emptying that resets the optimizer."""
        learnt: dict[str, Any] = self.state[parameters_of(self.param_groups)[0]]
        learnt.update({**_FRESH, **learnt})
        return learnt

    def _sizes(self) -> list[int]:
        return [real_size(parameter) for parameter in parameters_of(self.param_groups)]

    def _options(self) -> tuple[Cost, Limits]:
        *limits, loss, f_scale, redraw = shared_values(self.param_groups, _SHARED).values()
        check_choice("redraw", redraw, REDRAW_CHOICES)
        return Cost(loss, f_scale), Limits.of(*limits)

    def _flatten(self) -> FlatParameters:
        everything = parameters_of(self.param_groups)
        refuse_flat_shards(everything)
        if any(map(is_sharded, everything)):
            raise ValueError(
                f"{self._method} runs in one process. For sharded parameters use LBFGS."
            )
        return FlatParameters([everything[index] for index in trainable(everything)], Ranks())

    def _run(
        self,
        closure: Callable[[], Any],
        cost: Cost,
        limits: Limits,
        is_step: bool,
        bar: str | None = None,
    ) -> tuple[Tensor, Result]:
        if not callable(closure):
            raise TypeError(
                f"{self._method} needs a closure that returns the residuals: step(closure)."
            )
        if world_size() > 1:
            self._warn_once("Several ranks are running, and each will fit its own residuals alone.")
        flat, grad_enabled, self._runtime.result = self._flatten(), torch.is_grad_enabled(), None
        box, has_scales = box_of(self.param_groups, flat), flat.space.n <= FEW_VARIABLES
        redraw = self.param_groups[0]["redraw"]
        held = HeldClosure(closure, redraw, flat.space.device, self._learnt()["numbers"])
        function = ClosureResiduals(held, flat, box, self._trial_errors, has_scales)
        function.compile_by(self._runtime.compiler if self._compile else None)
        hooks = function.precision.outside(partial(self._call_hooks, grad_enabled))
        with torch.no_grad(), function.precision:
            given = flat.read()
            try:
                start = FitSetup(
                    function, cost, self._max_memory, "Use fewer samples in a step, or LBFGS"
                )
                damping = self._learnt()["damping"]
                is_new_fit = damping == FIRST_DAMPING and not flat.layout.layered
                method = start.alone(None if is_new_fit else damping)
            except BaseException:
                flat.write(given)
                raise
            first = method.evaluator.home.rows(method.at.cost)[0].to(given.dtype)
            self._learnt()["numbers"] = held.numbers
            self._tell_draw(first)
            result = self._finish(method, limits, flat, hooks, bar)
        result = held.qualify(result, is_step, _size_of)
        self._finish_with(result)
        return first, result

    def _finish(
        self,
        method: LevenbergMarquardtMethod,
        limits: Limits,
        flat: FlatParameters,
        hooks: Callable[[Iteration], bool],
        bar: str | None,
    ) -> Result:
        run, function, learnt = Run(method, limits), method.evaluator.function, self._learnt()
        earlier, point = Counts(learnt["n_iter"], learnt["func_evals"]), _point_of(method)

        def remember() -> Counts:
            counts = Counts(earlier.n_iter + run.n_iter, earlier.func_evals + function.whole_calls)
            learnt.update(n_iter=counts.n_iter, func_evals=counts.func_evals)
            learnt["damping"] = float(method.damping.value)
            flat.write(method.position()[0])
            return counts

        def notify() -> bool:
            nonlocal point
            move, before = Move(point, point := _point_of(method), 1.0, 0.0), learnt["func_evals"]
            counts = remember()
            return hooks(describe(move, counts.func_evals - before, counts))

        try:
            status = run.finish(notify if self._runtime.hooks else None, bar)
            x, cost, gradient, *_ = _point_of(method)
        finally:
            remember()
        return Result(x, cost, gradient, run.n_iter, function.whole_calls, *ending(status))


def _size_of(output: Any) -> Tensor:
    """One number that changes if the residuals do. Those of a `per_sample` cannot be random."""
    blocks = output if isinstance(output, list | tuple) else [output]
    sizes = [block.abs().sum() for block in blocks if isinstance(block, Tensor)]
    return torch.stack(sizes).sum() if sizes else torch.zeros(())


def _point_of(method: LevenbergMarquardtMethod) -> Point:
    x, gradient, box = (
        method.position().clone(),
        method.evaluator.gradient(method.at),
        method.evaluator.function.box,
    )
    g = unblocked(box, x, gradient)
    g_max, x_max = torch.stack([g.abs().max(), x.abs().max()]).tolist()
    return Point(x[0], float(method.at.cost), gradient[0], g[0], g_max, x_max, finite=True)
