"""What every optimizer does: step, solve, and report."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchqn.base import IterationHook, StatefulOptimizer
from torchqn.bounds import make_box
from torchqn.closure import Closure
from torchqn.curvature.base import Curvature
from torchqn.inputs import is_true
from torchqn.loop import Loop
from torchqn.memory import require_memory
from torchqn.monitor import Monitor
from torchqn.objective import Objective
from torchqn.options import Options, check_count, parse_h0
from torchqn.progress import progress_hook
from torchqn.ranks import Group, world_size
from torchqn.result import Iteration, Result, Status
from torchqn.space import Point
from torchqn.steppers import make_stepper


class QuasiNewton(StatefulOptimizer):
    """The base of every optimizer here: a `torch.optim.Optimizer` over one flat vector."""

    @property
    def result(self) -> Result | None:
        """How the last `step` or `solve` ended. None before the first, or if interrupted."""
        return self._session.result

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make up to `max_iter` iterations, and return the closure's first loss.

        The closure computes the loss, calls `backward()` and returns the loss. It may change
        between steps, but within one it must be the same function of the parameters. If it
        raises, the parameters are left at the last accepted point. A failed search and an
        unbounded loss each warn once; `result` has the details of every step.
        """
        first_loss, result = self._run(closure, self._options())
        if result.status in (Status.SEARCH_FAILED, Status.UNBOUNDED):
            self._warn_once(result.message)
        return first_loss

    def solve(
        self, closure: Callable[[], Any], max_iter: int = 10_000, progress: bool = False
    ) -> Result:
        """Iterate until converged, or for at most `max_iter` iterations.

        `progress` shows a bar. All other options are the optimizer's, `max_eval` included.
        """
        options = replace(self._options(), max_iter=check_count("max_iter", max_iter, least=0))
        with ExitStack() as stack:
            if progress and self._ranks.rank == 0:
                hook = stack.enter_context(progress_hook(self._method, options.max_iter))
                stack.enter_context(self.register_iteration_hook(hook))
            return self._run(closure, options)[1]

    def register_iteration_hook(self, hook: IterationHook) -> RemovableHandle:
        """Call `hook(optimizer, iteration)` after each iteration. Returning True stops the run.

        The hook sees the parameters at the accepted point and an `Iteration`. It must change
        neither the parameters nor the loss; do that between steps.
        """
        handle = RemovableHandle(self._session.hooks)
        self._session.hooks[handle.id] = hook
        return handle

    def reset(self) -> None:
        """Forget the curvature. The counts go on."""
        knowledge = self._knowledge()
        if self._session.running and knowledge.curvature is not None:
            knowledge.curvature.ready = False  # from a hook: the loop begins it anew
        else:
            knowledge.forget()

    @torch.no_grad()
    def inverse_hessian(self) -> Tensor:
        """A copy of the estimate H, n × n over the trainable parameters.

        Before the first iteration it is `h0` if that is a number or a tensor, and otherwise
        the identity. With a `process_group` every rank must call it, and it is in host memory.
        """
        curvature = self._learnt()
        space = curvature.space if curvature else self._flatten(self._trainable()).space
        device = space.device if self._ranks.size == 1 else torch.device("cpu")
        who = f"inverse_hessian() on {space.n:,} parameters"
        needed = space.n**2 * space.dtype.itemsize
        require_memory(needed, device, self._max_memory, who, "its result", "Fit fewer parameters")
        if curvature is not None:
            with torch.autocast(space.device.type, enabled=False):
                return curvature.inverse_hessian()
        h0 = parse_h0(self._options().h0)
        if isinstance(h0, Tensor):
            return space.adopt(h0 if h0.ndim == 2 else h0.diag())
        return space.identity().mul_(1.0 if isinstance(h0, str) else h0)

    def _learnt(self) -> Curvature | None:
        curvature = self._knowledge().curvature
        return curvature if curvature is not None and curvature.ready else None

    def _run(self, function: Callable[[], Any] | None, options: Options) -> tuple[Any, Result]:
        closure = Closure(function, self._parameters())
        if world_size() > 1 and not isinstance(self._ranks, Group):
            self._warn_once(
                "Several ranks are running, but this optimizer has no process_group, so each "
                "rank will search on its own loss; under DistributedDataParallel that can hang. "
                "Pass process_group=torch.distributed.group.WORLD."
            )
        notify = partial(self._notify, torch.is_grad_enabled()) if self._session.hooks else None
        with torch.no_grad(), closure.suspend_autocast():
            loop, objective = self._set_up(closure, options)
            tally = self._session.knowledge.tally
            self._session.result, self._session.running = None, True
            try:
                status = loop.run(notify)
                # torch counts the iteration that finds no way on, and DeepXDE waits for it.
                tally.n_iter += not loop.n_iter and status in _DEAD_ENDS
            finally:
                self._session.running = False
                tally.func_evals += closure.calls
                self._publish_counts()
                objective.settle(loop.point)
            x, loss, grad, *_ = loop.point
            if self._ranks.size > 1:
                # Ranks with unlike hardware or thread counts could round differently.
                objective.flat.write(self._ranks.agree_(x))
        result = Result(
            x, loss, grad, loop.n_iter, closure.calls, status, status.success, status.message
        )
        self._session.result = result
        return closure.first_output, result

    def _set_up(self, closure: Closure, options: Options) -> tuple[Loop, Objective]:
        knowledge, trained = self._knowledge(), self._trainable()
        objective, point = self._start(closure, trained)
        assigned = [i for i, p in enumerate(closure.parameters) if p.grad is not None and p.numel()]
        if not set(assigned) <= set(trained):
            # The closure itself sets `.grad` on tensors that do not require one.
            trained = sorted({*trained, *assigned})
            objective, point = self._start(closure, trained)
        curvature = self._prepare(trained, objective.space, options)
        if knowledge.monitor is None or not knowledge.monitor.continues_at(point):
            knowledge.monitor = Monitor.at(point)
        stepper = make_stepper(curvature, objective, options, knowledge.tally)
        loop = Loop(objective, stepper, options, knowledge.tally, knowledge.monitor, point)
        return loop, objective

    def _start(self, closure: Closure, trained: list[int]) -> tuple[Objective, Point]:
        flat, bounds = self._flatten(trained), self._bounds()
        box = make_box(flat.parameters, [bounds[id(p)] for p in flat.parameters], flat.space)
        objective = Objective(closure, flat, box)
        return objective, objective.start()

    def _notify(self, grad_enabled: bool, iteration: Iteration) -> bool:
        self._publish_counts()
        with torch.set_grad_enabled(grad_enabled):
            answers = [hook(self, iteration) for hook in list(self._session.hooks.values())]
        return any(map(is_true, answers))

    def _warn_once(self, message: str) -> None:
        if message not in self._session.warned:
            self._session.warned.add(message)
            warnings.warn(f"{self._method}: {message}", RuntimeWarning, stacklevel=4)


_DEAD_ENDS = (Status.PRECISION_LIMIT, Status.SEARCH_FAILED, Status.UNBOUNDED)
