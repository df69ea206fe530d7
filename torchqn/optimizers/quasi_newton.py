"""The last layer of every quasi-Newton optimizer: step and solve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchqn.checks import check_count
from torchqn.curvature.direct import DirectSR1
from torchqn.curvature.h0 import parse_h0
from torchqn.curvature.interface import LineCurvature
from torchqn.curvature.region import Region
from torchqn.device.eager import eager
from torchqn.device.memory import require_memory
from torchqn.device.precision import FullPrecision
from torchqn.device.ranks import Group, world_size
from torchqn.device.space import Point
from torchqn.methods.draws.judge import start_draw
from torchqn.methods.line_search import LineSearch
from torchqn.methods.newton_cg import NewtonCG
from torchqn.methods.options import Options
from torchqn.methods.quasi_newton import QuasiNewtonMethod
from torchqn.methods.trust_region import TrustRegion
from torchqn.optimizers.feedback import FAILURES, Feedback, checks_for_closure
from torchqn.optimizers.groups import box_of
from torchqn.optimizers.plan import Fingerprint, Plan
from torchqn.optimizers.saving import SavingOptimizer
from torchqn.optimizers.training import Owner, Training
from torchqn.problem.closure.call import Closure
from torchqn.problem.closure.draw import Draw
from torchqn.problem.closure.edits import EDITS_HINT, Edits
from torchqn.problem.closure.objective import Objective
from torchqn.problem.closure.parameters import FlatParameters
from torchqn.problem.closure.sharded import require_alike
from torchqn.reporting.factors import factor_scalars
from torchqn.reporting.watched import Internals
from torchqn.result import Iteration, Result, Status


class QuasiNewton(Feedback, SavingOptimizer):
    """The base of the quasi-Newton optimizers: a `torch.optim.Optimizer` over one flat vector."""

    @property
    def internals(self) -> Internals:
        """For the package's own logger and functions. It is not public, and may change."""
        plan, state = self._plan(), self._solver_state()
        scalars = factor_scalars(state, plan.parameters, self.param_groups)
        return Internals(self._ranks, self._max_memory, plan.options, state, scalars)

    @eager
    @checks_for_closure
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        """Make up to `max_iter` iterations, and return the closure's first loss.

        The closure computes the loss, calls `backward()` and returns the loss. It may take a new
        batch for each step, and random numbers from torch's generators, as dropout does. If it
        raises, the parameters are left at the last accepted point. A failed search, a kink, an
        unbounded loss and coarse rounding each warn once; `result` has the details of every step.
        """
        plan = self._plan()
        first_loss, result = self._run(closure, plan, plan.options)
        if result.status in (*FAILURES, Status.NOISE_LIMIT):
            self._warn_once(result.message)
        return first_loss

    @eager
    def solve(
        self, closure: Callable[[], Any], max_iter: int = 10_000, progress: bool = False
    ) -> Result:
        """Iterate until converged, or for at most `max_iter` iterations.

        `progress` shows a bar. All other options are the optimizer's, `max_eval` included.
        """
        plan, max_iter = self._plan(), check_count("max_iter", max_iter, least=0)
        options = replace(plan.options, max_iter=max_iter, one_step=False)
        bar = self._method if progress and self._ranks.rank == 0 else None
        return self._run(closure, plan, options, bar)[1]

    @property
    def _flat(self) -> FlatParameters:
        return self._plan().flat

    def _run_with(self, closure: Callable[[], Any], options: Options) -> Result:
        """For `AugmentedLagrangian`, whose rounds have limits of their own."""
        options = replace(options, redraw="call", inspects_closure=False)
        return self._run(closure, self._plan(), options)[1]

    def reset(self) -> None:
        """Forget the curvature, and what has been learnt of a random loss. The counts go on."""
        state = self._solver_state()
        state.forget_draws()
        if self._runtime.running and state.curvature is not None:
            state.curvature.ready = False  # from a hook: the loop begins it anew
        else:
            state.forget()

    @torch.no_grad()
    def inverse_hessian(self) -> Tensor:
        """A copy of the estimate H, n × n over the trainable parameters.

        Before the first iteration it is `h0` if that is a number or a tensor, and otherwise
        the identity. With a `process_group` every rank must call it, and it is in host memory.
        """
        curvature = self._solver_state().learnt
        space = curvature.space if curvature else self._flatten(self._trainable()).space
        device = space.device if self._ranks.size == 1 else torch.device("cpu")
        who = f"inverse_hessian() on {space.n:,} parameters"
        needed = space.n**2 * space.dtype.itemsize
        require_memory(needed, device, self._max_memory, who, "its result", "Fit fewer parameters")
        if curvature is not None:
            with FullPrecision(space.device):
                return curvature.inverse_hessian()
        h0 = parse_h0(self._options().h0)
        if isinstance(h0, Tensor):
            return space.adopt(h0 if h0.ndim == 2 else h0.diag())
        return space.identity().mul_(1.0 if isinstance(h0, str) else h0)

    def _plan(self) -> Plan:
        groups, plan = self.param_groups, self._runtime.plan
        now = Fingerprint.of(groups)
        if plan is None or plan.fingerprint is None or not plan.fingerprint.matches(now):
            options, trained = replace(self._options(), one_step=True), self._trainable()
            fixed = not any(isinstance(group["lr"], Tensor) for group in groups)
            bounded = any(group["bounds"] is not None for group in groups)
            layout = self._parameters(), trained, self._flatten(trained)
            plan = self._runtime.plan = Plan(now if fixed else None, options, *layout, bounded)
        return plan

    def _run(
        self,
        function: Callable[[], Any] | None,
        plan: Plan,
        options: Options,
        bar: str | None = None,
    ) -> tuple[Any, Result]:
        runtime = self._runtime
        state = self._solver_state()
        closure = self._wrap(function, plan, options)
        self._check_ranks(plan)
        # A hook on one rank may stop them all.
        is_watched = self._ranks.any(bool(runtime.hooks), closure.parameters[0].device)
        tell_hooks = partial(self._notify, closure, torch.is_grad_enabled()) if is_watched else None
        state.found_fault = None
        with torch.no_grad(), closure.precision:
            training, objective = self._begin(closure, plan, options, tell_hooks)
            runtime.result = None
            runtime.running = True
            try:
                status = training.finish(bar)
            finally:
                runtime.running = False
                state.counts.func_evals += closure.calls
                if closure.draw.is_held:
                    state.draws.numbers = closure.draw.start
                self._publish_counts()
                objective.settle(training.point)
                closure.buffers.leave(closure.parameters)
            x, loss, grad, *_ = training.point
            if self._ranks.size > 1:
                # Ranks with unlike hardware or thread counts could round differently.
                objective.flat.write(self._ranks.agree_(x))
        if state.edited:
            self._warn_once(EDITS_HINT)
        if training.hint is not None:
            self._warn_once(training.hint)
        if state.found_fault is not None and state.has_wrong_closure:
            self._warn_once(state.found_fault.value)
        result = Result(
            x,
            objective.sign * loss,
            objective.signed(grad),
            training.n_iter,
            closure.calls,
            status,
            status.success,
            training.message or status.message,
        )
        self._finish_with(result)
        return closure.first_output, result

    def _wrap(self, function: Callable[[], Any] | None, plan: Plan, options: Options) -> Closure:
        """Return the closure with its draw of random numbers, and its compiler if it has one."""
        runtime = self._runtime
        state = runtime.state
        draw = Draw.for_call(plan.parameters[0].device, options.redraw, state.draws.numbers)
        compiler = runtime.compiler if self._compile else None
        closure = Closure(
            function, plan.parameters, runtime.buffers, self._ranks, draw, compiler, self._show_call
        )
        if state.averaging is not None and options.judges_draws:
            closure.redraw(is_compiled=False)  # a draw gets too few calls to pay for a recording
        return closure

    def _check_ranks(self, plan: Plan) -> None:
        if self._ranks.size > 1 and self._runtime.result is None:  # before the first step
            require_alike(plan.parameters, self._ranks)
        if world_size() > 1 and not isinstance(self._ranks, Group):
            self._warn_once(
                "Several ranks are running, but this optimizer has no process_group, so each "
                "rank will search on its own loss; under DistributedDataParallel that can hang. "
                "Pass process_group=torch.distributed.group.WORLD."
            )

    def _begin(
        self,
        closure: Closure,
        plan: Plan,
        options: Options,
        tell_hooks: Callable[[Iteration], bool] | None,
    ) -> tuple[Training, Objective]:
        """Make the first call of the closure, which shows what the vector consists of."""
        state = self._runtime.state
        parameters = plan.parameters
        trained = plan.trained
        objective, point = self._start(closure, plan, options)
        if len(trained) < len(parameters):
            assigned = {i for i, p in enumerate(parameters) if p.grad is not None and p.numel()}
            if not assigned <= set(trained):
                # The closure itself sets `.grad` on tensors that do not require one.
                trained = sorted({*trained, *assigned})
                plan = plan._replace(trained=trained, flat=self._flatten(trained))
                objective, point = self._start(closure, plan, options)
        if not state.draws_span(trained, objective.space):
            state.forget_draws()
        if state.averaging is None and not self._runtime.curvature_over(trained, objective.space):
            self._check_size(objective.space, options)
        owner = Owner(partial(self._make_method, objective, trained), tell_hooks, self._tell_draw)
        return Training(objective, point, options, state, owner), objective

    def _start(self, closure: Closure, plan: Plan, options: Options) -> tuple[Objective, Point]:
        flat, state = plan.flat, self._runtime.state
        box = box_of(self.param_groups, flat) if plan.bounded else None
        edits = Edits(flat, state.edited, state.counts.func_evals, options.allows_bounds)
        objective = Objective(closure, flat, box, self._trial_errors, edits, options.maximize)
        if state.draws_span(plan.trained, flat.space):
            return objective, start_draw(objective, state, options)
        return objective, objective.start()

    def _make_method(
        self, objective: Objective, trained: list[int], point: Point, options: Options
    ) -> QuasiNewtonMethod[Any]:
        runtime = self._runtime
        state = runtime.state
        space = objective.space
        curvature = runtime.prepare_curvature(trained, space, options, self._make_curvature)
        if isinstance(curvature, DirectSR1):
            return TrustRegion(objective, curvature, options, state, point)
        if isinstance(curvature, Region):
            return NewtonCG(objective, curvature, options, state, point)
        assert isinstance(curvature, LineCurvature)
        return LineSearch(objective, curvature, options, state, point)

    def _notify(self, closure: Closure, grad_enabled: bool, iteration: Iteration) -> bool:
        self._publish_counts(closure.calls)
        stop = closure.precision.outside(self._call_hooks)(grad_enabled, iteration)
        return self._ranks.any(stop, closure.parameters[0].device)
