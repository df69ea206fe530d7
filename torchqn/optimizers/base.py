"""The last layer of every quasi-Newton optimizer: step and solve.

The second layer of every optimizer: its state, as torch shows, saves, loads and pickles it.

The first layer of every optimizer: its options, and the parts that they call for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torchqn.core.bounds import parse_bounds
from torchqn.core.checks import Unnamed, check_count, check_flag, check_memory_limit, plain
from torchqn.core.closure import Closure, Draw
from torchqn.core.curvature import Curvature, LineCurvature, State
from torchqn.core.device import FullPrecision, eager, require_memory, widest_dtype
from torchqn.core.errors import is_of_the_machine, parse_trial_errors
from torchqn.core.line_search import LineSearch
from torchqn.core.objective import EDITS_HINT, Edits, Objective
from torchqn.core.options import Options
from torchqn.core.parameters import FlatParameters, check_parameters, is_sharded
from torchqn.core.quasi_newton import QuasiNewtonMethod, Services
from torchqn.core.ranks import Share
from torchqn.core.result import FAILURES, Iteration, Result, Status
from torchqn.core.start import check_h0_size, parse_h0
from torchqn.core.vectors import Point, Space, real_size
from torchqn.curvature import DirectSR1, NewtonCG, RadiusOnly, TrustRegion, invert_hessian
from torchqn.distributed import (
    Group,
    ShardedParameters,
    mesh_ranks,
    ranks_of,
    refuse_flat_shards,
    require_alike,
    world_size,
)
from torchqn.draws import Owner, Training, TrainingState, start_draw
from torchqn.optimality import examine_point
from torchqn.optimizers import checkpoint
from torchqn.optimizers.checkpoint import (
    is_asked_for,
    main_entry,
    map_leaves,
    put_together,
    split_up,
)
from torchqn.optimizers.feedback import (
    Feedback,
    Internals,
    Runtime,
    checks_for_closure,
    factor_scalars,
    shaping,
)
from torchqn.optimizers.groups import (
    Fingerprint,
    Groups,
    StepSetup,
    box_of,
    parameters_of,
    read_bounds,
    read_options,
    refuse_misspelt,
    trainable,
)

# What every method takes: first the arguments of torch.optim.LBFGS, and then our own.
OPTIONS = ["lr", "max_iter", "max_eval", "tolerance_grad", "tolerance_change", "line_search_fn"]
OPTIONS += ["tolerance_relative", "history_size", "h0", "c1", "c2", "bounds", "maximize"]
OPTIONS += ["redraw"]


_SERVICES = Services(examine_point, invert_hessian)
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


class SavingOptimizer(ConfiguredOptimizer):
    """Fits a `TrainingState` into torch's `state`, `state_dict` and pickles."""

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

    def _solver_state(self) -> TrainingState:
        # Emptying `state` is how programs reset torch's optimizers.
        if "n_iter" not in self._shown_state():
            self._runtime.state = TrainingState()
            self._publish_counts()
        return self._runtime.state

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint that loads with `weights_only=True`. Later steps do not change it.

        Taking it copies no large tensor. With a `process_group` it gathers the curvature in
        host memory, so every rank must call it. For `torch.distributed.checkpoint` it gathers
        nothing, and each rank writes its own share.
        """
        if is_asked_for():
            entries = self._pack_shares()
        else:
            entries = {**self.state, self._parameters()[0]: self._pack()}
        with checkpoint.shown_as(self.state, entries):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the options and the state. A checkpoint that is refused changes nothing."""
        loaded: list[TrainingState] = []

        def take(incoming: dict[str, Any]) -> dict[str, Any]:
            groups = self._merge_groups(incoming)
            saved = main_entry(incoming["state"])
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
        whole = split_up(saved, curvature.largest_share(), space.device)
        return {**entries, parameters[trainable[0]]: self._lend(whole)}

    def _lend(self, saved: State) -> State:
        runtime = self._runtime
        if runtime.running:
            return map_leaves(saved, Tensor, torch.clone)
        return runtime.snapshots.lend(saved)

    def _unpack(self, saved: State, saved_group: dict[str, Any], groups: Groups) -> TrainingState:
        try:
            sizes, trainable = self._sizes(), self._trainable()
            if "share" in saved:
                saved = put_together(saved, self._ranks)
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

    def _plan(self) -> StepSetup:
        groups, plan = self.param_groups, self._runtime.plan
        now = Fingerprint.of(groups)
        if plan is None or plan.fingerprint is None or not plan.fingerprint.matches(now):
            options, trained = replace(self._options(), one_step=True), self._trainable()
            fixed = not any(isinstance(group["lr"], Tensor) for group in groups)
            bounded = any(group["bounds"] is not None for group in groups)
            layout = self._parameters(), trained, self._flatten(trained)
            plan = self._runtime.plan = StepSetup(now if fixed else None, options, *layout, bounded)
        return plan

    def _run(
        self,
        function: Callable[[], Any] | None,
        plan: StepSetup,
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

    def _wrap(
        self, function: Callable[[], Any] | None, plan: StepSetup, options: Options
    ) -> Closure:
        """Return the closure with its draw of random numbers, and its compiler if it has one."""
        runtime = self._runtime
        state = runtime.state
        draw = Draw.for_call(plan.parameters[0].device, options.redraw, state.draws.numbers)
        make_replay = runtime.compiler.replay if self._compile else None
        closure = Closure(
            function,
            plan.parameters,
            runtime.buffers,
            self._ranks,
            draw,
            make_replay,
            self._show_call,
        )
        if state.averaging is not None and options.judges_draws:
            closure.redraw(is_compiled=False)  # a draw gets too few calls to pay for a recording
        return closure

    def _check_ranks(self, plan: StepSetup) -> None:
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
        plan: StepSetup,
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

    def _start(
        self, closure: Closure, plan: StepSetup, options: Options
    ) -> tuple[Objective, Point]:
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
            return TrustRegion(objective, curvature, options, state, point, _SERVICES)
        if isinstance(curvature, RadiusOnly):
            return NewtonCG(objective, curvature, options, state, point, _SERVICES)
        assert isinstance(curvature, LineCurvature)
        return LineSearch(objective, curvature, options, state, point, _SERVICES)

    def _notify(self, closure: Closure, grad_enabled: bool, iteration: Iteration) -> bool:
        self._publish_counts(closure.calls)
        stop = closure.precision.outside(self._call_hooks)(grad_enabled, iteration)
        return self._ranks.any(stop, closure.parameters[0].device)
