"""`LevenbergMarquardt`, the optimizer for a closure that returns residuals.

This file fits the method into `torch.optim.Optimizer`; start with `_run`. The method itself is in
fit/, where `least_squares` uses it too. Its geodesic acceleration is that of Transtrum and Sethna
(2012), and its rule for the damping is Nielsen's.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT
from typing_extensions import Never

from torchqn.core.bounds import parse_bounds, project_gradient
from torchqn.core.checks import (
    as_python_scalar,
    check_choice,
    check_count,
    check_flag,
    check_memory_limit,
    options_of,
    refuse_unknown,
)
from torchqn.core.closure import REDRAW_CHOICES
from torchqn.core.device import eager
from torchqn.core.errors import TrialErrors, parse_trial_errors
from torchqn.core.loop import TOLERANCES, Limits, Run
from torchqn.core.parameters import FlatParameters, is_sharded
from torchqn.core.ranks import Ranks
from torchqn.core.result import FAILURES, Iteration, Result, status_fields
from torchqn.core.state import Counts, describe_iteration
from torchqn.core.vectors import Move, Point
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
from torchqn.optimizers.feedback import Feedback, Internals, Runtime, none_if_no_closure
from torchqn.optimizers.groups import (
    box_of,
    parameters_of,
    read_bounds,
    refuse_misspelt,
    shared_values,
    trainable_indices,
)

# The options on which all parameter groups must agree.
_SHARED_OPTIONS = ("max_iter", *TOLERANCES, "loss", "f_scale", "redraw")
# All that is carried from step to step. "numbers" are the random ones of `redraw="never"`.
_INITIAL_STATE = {"n_iter": 0, "func_evals": 0, "damping": FIRST_DAMPING, "numbers": None}
# The attributes that a pickle holds, beside torch's own.
_PICKLED = ("_max_memory", "_trial_errors", "_compile")


class LevenbergMarquardt(Feedback, Optimizer):
    """Minimises the cost ½‖r‖² of m residuals in n parameters: O(mn) memory, O(mn min(m, n)) time.

    With the Jacobian J, a damping λ and diagonal scales D, each iteration solves

        (JᵀJ + λD²) v = −Jᵀr

    and then bends the step v by geodesic acceleration.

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

    Examples:
        >>> import torch, torchqn
        >>> t = torch.linspace(0, 1, 10, dtype=torch.float64)
        >>> rate = torch.zeros((), dtype=torch.float64, requires_grad=True)
        >>> optimizer = torchqn.LevenbergMarquardt([rate])
        >>> result = optimizer.solve(lambda: (rate * t).exp() - (2 * t).exp())
        >>> result.success, round(rate.item(), 6)
        (True, 2.0)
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
        loss: str | Callable[..., Any] = "linear",
        f_scale: float = 1.0,
        bounds: Any = None,
        max_memory: float | None = None,
        trial_errors: TrialErrors = None,
        compile: bool = False,
        redraw: str = "auto",
        **unknown: Never,  # taken only to name the option that was meant
    ) -> None:
        refuse_unknown(self._method, unknown, options_of(LevenbergMarquardt.__init__))
        defaults = {
            "max_iter": as_python_scalar(max_iter),
            "tolerance_grad": as_python_scalar(tolerance_grad),
            "tolerance_change": as_python_scalar(tolerance_change),
            "tolerance_relative": as_python_scalar(tolerance_relative),
            "loss": as_python_scalar(loss),
            "f_scale": as_python_scalar(f_scale),
            "redraw": as_python_scalar(redraw),
            "bounds": parse_bounds(bounds),
        }
        super().__init__(params, defaults)
        self._max_memory = check_memory_limit(max_memory)
        self._trial_errors = parse_trial_errors(trial_errors)
        self._compile = check_flag("compile", compile)
        self._runtime = Runtime()
        # Refuse now whatever the first step would refuse.
        self._read_options()
        self._flatten_parameters()
        read_bounds(self.param_groups)
        self._carried_state()  # which shows the counts from the start

    @eager
    @none_if_no_closure
    def step(self, closure: Callable[[], object]) -> Tensor:  # type: ignore[override]
        """Make up to `max_iter` iterations, and return the cost before them.

        Args:
            closure: Returns a tensor of residuals, a `per_sample`, or a list of these, and does not
                call `backward()`. It may change between steps.
        """
        cost, limits = self._read_options()
        first_cost, result = self._run(closure, cost, limits, is_step=True)
        if result.status in FAILURES:
            self._warn_once(result.message)
        return first_cost

    @eager
    def solve(
        self, closure: Callable[[], object], max_iter: int = 10_000, progress: bool = False
    ) -> Result[float]:
        """Iterate until the run converges, and return how it ended. The result's `fun` is the cost.

        Args:
            closure: As for `step`.
            max_iter: The most iterations. All other options are the optimizer's.
            progress: Show a progress bar.
        """
        cost, limits = self._read_options()
        limits = replace(limits, max_iter=check_count("max_iter", max_iter, least=0))
        bar_title = self._method if progress else None
        _, result = self._run(closure, cost, limits, is_step=False, bar_title=bar_title)
        return result

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to those that are fitted.

        Args:
            param_group: A dict with the new "params". Of the options, only "bounds" may differ
                from those of the other groups.
        """
        if isinstance(param_group, dict):  # torch refuses anything else
            refuse_misspelt(param_group, [*_SHARED_OPTIONS, "bounds"])
        super().add_param_group(param_group)

    def reset(self) -> None:
        """Forget the damping, from the next step on. The counts go on."""
        self._carried_state()["damping"] = FIRST_DAMPING

    @property
    def internals(self) -> Internals:
        """What the package's own logger and functions read. It is not public, and may change."""
        carried = self._carried_state()
        state = TrainingState(Counts(carried["n_iter"], carried["func_evals"]))
        scalars = {"curvature/damping": carried["damping"]}
        return Internals(Ranks(), self._max_memory, None, state, scalars)

    def _run(
        self,
        closure: Callable[[], Any],
        cost: Cost,
        limits: Limits,
        is_step: bool,
        bar_title: str | None = None,
    ) -> tuple[Tensor, Result[float]]:
        """Carry out a `step` or `solve`. Return the cost at its start, and the result."""
        if not callable(closure):
            raise TypeError(
                f"{self._method} needs a closure that returns the residuals: step(closure)."
            )
        if world_size() > 1:
            self._warn_once("Several ranks are running, and each will fit its own residuals alone.")
        flat = self._flatten_parameters()
        self._runtime.result = None
        box = box_of(self.param_groups, flat)
        has_scales = flat.space.n <= FEW_VARIABLES
        redraw = self.param_groups[0]["redraw"]
        held = HeldClosure(closure, redraw, flat.space.device, self._carried_state()["numbers"])
        residuals = ClosureResiduals(held, flat, box, self._trial_errors, has_scales)
        residuals.use_compiler(self._runtime.compiler if self._compile else None)
        call_hooks = residuals.precision.with_user_settings(
            partial(self._call_hooks, torch.is_grad_enabled())
        )
        with torch.no_grad(), residuals.precision:
            x0 = flat.read()
            try:
                advice = "Use fewer samples in a step, or LBFGS"
                setup = FitSetup(residuals, cost, self._max_memory, advice)
                # A new fit gets a damping that suits its start, unless it is a network's.
                damping = self._carried_state()["damping"]
                chooses_damping = damping == FIRST_DAMPING and not flat.layout.layered
                method = setup.start_one(None if chooses_damping else damping)
            except BaseException:
                flat.write(x0)
                raise
            first_cost = method.evaluator.storage.rows(method.at.cost)[0].to(x0.dtype)
            self._carried_state()["numbers"] = held.numbers
            self._report_draw(first_cost)
            result = self._iterate(method, limits, flat, call_hooks, bar_title)
        result = held.confirm_success(result, is_step, _checksum_of_residuals)
        self._report_result(result)
        return first_cost, result

    def _iterate(
        self,
        method: LevenbergMarquardtMethod,
        limits: Limits,
        flat: FlatParameters,
        call_hooks: Callable[[Iteration], bool],
        bar_title: str | None,
    ) -> Result[float]:
        """Run the method to its end. Each hook, and the caller, finds the parameters up to date."""
        run = Run(method, limits)
        residuals = method.evaluator.function
        carried = self._carried_state()
        earlier = Counts(carried["n_iter"], carried["func_evals"])
        point = _current_point(method)

        def store_progress() -> Counts:
            counts = Counts(
                earlier.n_iter + int(run.n_iter), earlier.func_evals + residuals.calls_with_all_rows
            )
            carried.update(n_iter=counts.n_iter, func_evals=counts.func_evals)
            carried["damping"] = float(method.damping.value)
            flat.write(method.position()[0])
            return counts

        def report_iteration() -> bool:
            nonlocal point
            move = Move(point, _current_point(method), 1.0, 0.0)
            point = move.end
            calls_before = carried["func_evals"]
            counts = store_progress()
            return call_hooks(describe_iteration(move, counts.func_evals - calls_before, counts))

        try:
            status = run.finish(report_iteration if self._runtime.hooks else None, bar_title)
            end = _current_point(method)
        finally:
            store_progress()
        return Result(
            end.x,
            end.loss,
            end.grad,
            int(run.n_iter),
            residuals.calls_with_all_rows,
            *status_fields(status),
        )

    def _read_options(self) -> tuple[Cost, Limits]:
        """Check the options, which may have been edited since the last step."""
        values = shared_values(self.param_groups, _SHARED_OPTIONS)
        check_choice("redraw", values["redraw"], REDRAW_CHOICES)
        cost = Cost(values["loss"], values["f_scale"])
        return cost, Limits.of(values["max_iter"], *(values[name] for name in TOLERANCES))

    def _flatten_parameters(self) -> FlatParameters:
        parameters = parameters_of(self.param_groups)
        refuse_flat_shards(parameters)
        if any(map(is_sharded, parameters)):
            raise ValueError(
                f"{self._method} runs in one process. For sharded parameters use LBFGS."
            )
        trained = [parameters[index] for index in trainable_indices(parameters)]
        return FlatParameters(trained, Ranks())

    def _carried_state(self) -> dict[str, Any]:
        """Return the first parameter's entry in `self.state`, filled anew if it was emptied."""
        carried: dict[str, Any] = self.state[parameters_of(self.param_groups)[0]]
        for name, value in _INITIAL_STATE.items():
            carried.setdefault(name, value)
        return carried

    def state_dict(self) -> dict[str, Any]:
        """Return a checkpoint that loads with `weights_only=True`."""
        parameters = parameters_of(self.param_groups)
        saved = {**self._carried_state(), **checkpoint.label(self._method, parameters)}
        # torch.distributed.checkpoint demands an entry for each parameter.
        entries = {parameter: dict(saved) for parameter in parameters}
        with checkpoint.state_replaced_by(self, entries):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the options and the state. A checkpoint that is refused changes nothing.

        Args:
            state_dict: What `state_dict()` has returned, for parameters of the same sizes.
        """
        loaded: dict[str, Any] = {}

        def read(incoming: dict[str, Any]) -> dict[str, Any]:
            saved = checkpoint.main_entry(incoming["state"])
            checkpoint.check_label(saved, self._method, parameters_of(self.param_groups))
            saved.setdefault("numbers", None)  # formats up to 4 did not have them
            loaded.update({name: saved[name] for name in _INITIAL_STATE})
            return {"state": {}, "param_groups": incoming["param_groups"]}

        def commit() -> None:
            self._carried_state().update(loaded)
            self._runtime.result = None

        with checkpoint.intercepting_load(self, read, commit):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **{name: getattr(self, name) for name in _PICKLED}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_runtime", Runtime())  # torch's `load_state_dict` calls this too
        vars(self).setdefault("_compile", False)
        for options in (self.defaults, *self.param_groups):
            options.setdefault("tolerance_relative", None)  # 0.2.0 did not have it
            options.setdefault("redraw", "auto")  # 0.3.0 did not have it


def _current_point(method: LevenbergMarquardtMethod) -> Point:
    """Return the method's point with flat vectors of shape (n,), and the cost as its loss."""
    x = method.position().clone()  # a batch of one, of shape (1, n)
    gradient = method.evaluator.gradient(method.at)
    projected = project_gradient(method.evaluator.function.box, x, gradient)
    g_max, x_max = torch.stack([projected.abs().max(), x.abs().max()]).tolist()
    return Point(x[0], float(method.at.cost), gradient[0], projected[0], g_max, x_max, finite=True)


def _checksum_of_residuals(output: Any) -> Tensor:
    """Return one number that changes if the residuals do. A `per_sample` cannot be random."""
    blocks = output if isinstance(output, list | tuple) else [output]
    sums = [block.abs().sum() for block in blocks if isinstance(block, Tensor)]
    return torch.stack(sums).sum() if sums else torch.zeros(())
