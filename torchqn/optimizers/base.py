"""`QuasiNewton`, the base class that fits a quasi-Newton method into `torch.optim.Optimizer`.

Start with `step`, and then `_run`, which wraps the closure and the parameters as an `Objective`,
hands that to `draws.Training` to be minimised, and reports the result. The class goes on with the
options and then the checkpoints, whose details are in `groups.py` and `checkpoint.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torchqn.core.bounds import parse_bounds
from torchqn.core.checks import (
    DefaultString,
    as_python_scalar,
    check_count,
    check_flag,
    check_memory_limit,
    refuse_unknown,
)
from torchqn.core.closure import Closure, Draw
from torchqn.core.curvature import Curvature, LineCurvature, State
from torchqn.core.device import FullPrecision, eager, require_memory
from torchqn.core.errors import is_machine_failure, parse_trial_errors
from torchqn.core.line_search import LineSearch
from torchqn.core.objective import EDITS_HINT, Edits, Objective
from torchqn.core.options import Options
from torchqn.core.parameters import check_parameters, is_sharded
from torchqn.core.quasi_newton import QuasiNewtonMethod, Services
from torchqn.core.ranks import Share
from torchqn.core.result import FAILURES, Iteration, Result, Status
from torchqn.core.search import DEFAULT_C2
from torchqn.core.start import check_h0_size, parse_h0
from torchqn.core.vectors import Point, Space
from torchqn.curvature import DirectSR1, NewtonCG, NewtonCGRegion, TrustRegion, invert_hessian
from torchqn.distributed import Group, mesh_ranks, ranks_of, require_alike, world_size
from torchqn.draws import Training, TrainingState, start_draw
from torchqn.optimality import examine_point
from torchqn.optimizers import checkpoint
from torchqn.optimizers.feedback import (
    Feedback,
    Internals,
    Runtime,
    kronecker_scalars,
    none_if_no_closure,
)
from torchqn.optimizers.groups import (
    Fingerprint,
    Groups,
    StepSetup,
    box_of,
    flatten_parameters,
    parameters_of,
    read_bounds,
    read_options,
    refuse_misspelt,
    trainable_indices,
)

DEFAULT_SEARCH = DefaultString("strong_wolfe")

# What the core's methods need from features, which the core may not import.
_SERVICES = Services(examine_point, invert_hessian)
# The options that are set once, and so do not go into `param_groups`.
_FIXED_OPTIONS = ("process_group", "max_memory", "trial_errors", "compile")
# The options that pickles of earlier releases may lack, with the values that they then get.
_ADDED_OPTIONS = {
    "maximize": False,
    "default_search": False,
    "redraw": "auto",
    "history_size": None,
    "tolerance_relative": None,
}

_Loss = TypeVar("_Loss")


class QuasiNewton(Feedback, Optimizer, ABC):
    """The base of the quasi-Newton optimizers: a `torch.optim.Optimizer` over one flat vector.

    A subclass sets `_method` to its name, and chooses its model of H in `_make_curvature`. It may
    refuse options in `_check_support`, and sizes in `_check_memory`.
    """

    _searches: ClassVar[tuple[str | None, ...]] = ("strong_wolfe", "backtracking", None)
    _default_c2: ClassVar[float] = DEFAULT_C2
    _own_options: ClassVar[tuple[str, ...]] = ()  # the keyword arguments that a subclass adds
    # The attributes that a pickle holds, beside torch's own and the checkpoint.
    _pickled: ClassVar[tuple[str, ...]] = (
        "_shared",
        "_ranks",
        "_max_memory",
        "_trial_errors",
        "_compile",
    )

    def __init__(self, params: ParamsT, arguments: dict[str, Any], others: dict[str, Any]) -> None:
        """Check the options, and put those that a user may edit later into `param_groups`.

        Args:
            params: The parameters, or their groups.
            arguments: The value of each option that the subclass's signature names.
            others: The other keywords that it was given. Only its `_own_options` are allowed.
        """
        refuse_unknown(self._method, others, (*arguments, *self._own_options))
        defaults = {
            name: as_python_scalar(value)
            for name, value in (arguments | others).items()
            if name not in _FIXED_OPTIONS
        }
        if defaults["c2"] is None:
            defaults["c2"] = self._default_c2
        defaults["default_search"] = isinstance(defaults["line_search_fn"], DefaultString)
        if defaults["default_search"]:
            defaults["line_search_fn"] = str(DEFAULT_SEARCH)
        defaults["h0"] = parse_h0(defaults["h0"])
        defaults["bounds"] = parse_bounds(defaults["bounds"])
        self._shared = [name for name in defaults if name != "bounds"]  # all groups agree on these
        self._ranks = ranks_of(arguments["process_group"])
        self._max_memory = check_memory_limit(arguments["max_memory"])
        self._trial_errors = parse_trial_errors(arguments["trial_errors"])
        self._compile = check_flag("compile", arguments["compile"])
        Optimizer.__init__(self, params, defaults)  # this skips torch.optim.LBFGS, if it is a base
        parameters = parameters_of(self.param_groups)
        if not parameters:
            raise ValueError("optimizer got an empty parameter list")
        sharded = next(filter(is_sharded, parameters), None)
        if sharded is not None and arguments["process_group"] is None:
            self._ranks = mesh_ranks(sharded)
        self._runtime = Runtime()
        setup = self._step_setup()
        self._check_size(setup.flat.space, setup.options)
        self._publish_counts()

    @abstractmethod
    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        """Return the method's model of the curvature, which allocates nothing until it is used."""

    @eager
    @none_if_no_closure
    def step(self, closure: Callable[[], _Loss]) -> _Loss:  # type: ignore[override]
        """Make up to `max_iter` iterations, and return the closure's first loss.

        A failed search, a kink, an unbounded loss and coarse rounding each warn once; `result` has
        the details of every step.

        Args:
            closure: Computes the loss, calls `backward()` and returns the loss. It may take a new
                batch for each step, and random numbers from torch's generators, as dropout does.
                If it raises, the parameters are left at the last accepted point.

        Examples:
            >>> import torch, torchqn
            >>> x = torch.zeros(2, requires_grad=True)
            >>> def closure():
            ...     loss = (x - 3).square().sum()
            ...     loss.backward()
            ...     return loss
            >>> torchqn.LBFGS([x]).step(closure).item()
            18.0
        """
        setup = self._step_setup()
        first_loss: _Loss
        first_loss, result = self._run(closure, setup, setup.options)
        if result.status in (*FAILURES, Status.NOISE_LIMIT):
            self._warn_once(result.message)
        return first_loss

    @eager
    def solve(
        self, closure: Callable[[], object], max_iter: int = 10_000, progress: bool = False
    ) -> Result[float]:
        """Iterate until the run converges, and return how it ended. `LBFGS` has an example.

        Args:
            closure: As for `step`.
            max_iter: The most iterations. All other options are the optimizer's, `max_eval` too.
            progress: Show a progress bar.
        """
        setup = self._step_setup()
        max_iter = check_count("max_iter", max_iter, least=0)
        options = replace(setup.options, max_iter=max_iter, one_step=False)
        bar_title = self._method if progress and self._ranks.rank == 0 else None
        _, result = self._run(closure, setup, options, bar_title)
        return result

    def reset(self) -> None:
        """Forget the curvature, and what has been learnt of a random loss. The counts go on."""
        state = self._training_state()
        state.forget_draws()
        if self._runtime.is_running and state.curvature is not None:
            state.curvature.ready = False  # a hook is calling, and the run will begin it anew
        else:
            state.forget()

    @torch.no_grad()
    def inverse_hessian(self) -> Tensor:
        """Return a copy of the estimate H, of shape (n, n) over the trainable parameters.

        Before the first iteration it is `h0` if that is a number or a tensor, and otherwise
        the identity. With a `process_group` every rank must call it, and it is in host memory.

        Examples:
            >>> import torch, torchqn
            >>> torchqn.BFGS([torch.zeros(2, requires_grad=True)], h0=3).inverse_hessian().tolist()
            [[3.0, 0.0], [0.0, 3.0]]
        """
        curvature = self._training_state().ready_curvature
        space = curvature.space if curvature else self._space()
        device = space.device if self._ranks.size == 1 else torch.device("cpu")
        who = f"inverse_hessian() on {space.n:,} parameters"
        needed = space.n**2 * space.dtype.itemsize
        require_memory(needed, device, self._max_memory, who, "its result", "Fit fewer parameters")
        if curvature is not None:
            with FullPrecision(space.device):
                return curvature.inverse_hessian()
        h0 = parse_h0(self._read_options(self.param_groups).h0)
        if isinstance(h0, Tensor):
            return space.adopt(h0 if h0.ndim == 2 else h0.diag())
        return space.identity().mul_(1.0 if isinstance(h0, str) else h0)

    @property
    def internals(self) -> Internals:
        """What the package's own logger and functions read. It is not public, and may change."""
        setup = self._step_setup()
        state = self._training_state()
        scalars = kronecker_scalars(state, setup.parameters, self.param_groups)
        return Internals(self._ranks, self._max_memory, setup.options, state, scalars)

    # One call of `step` or `solve`.

    def _run(
        self,
        function: Callable[[], Any],
        setup: StepSetup,
        options: Options,
        bar_title: str | None = None,
    ) -> tuple[Any, Result[float]]:
        """Minimise to the limits in `options`. Return the closure's first output and the result."""
        runtime = self._runtime
        state = self._training_state()
        closure = self._wrap_closure(function, setup, options)
        self._check_ranks(setup)
        call_hooks = None
        if self._ranks.any(bool(runtime.hooks), closure.parameters[0].device):
            call_hooks = partial(self._call_hooks_on_all_ranks, closure, torch.is_grad_enabled())
        state.latest_fault = None
        with torch.no_grad(), closure.precision:
            training, objective = self._begin_training(closure, setup, options, call_hooks)
            runtime.result = None
            runtime.is_running = True
            try:
                status = training.run(bar_title)
            finally:
                runtime.is_running = False
                state.counts.func_evals += closure.calls
                if closure.draw.is_held:
                    state.draws.numbers = closure.draw.start
                self._publish_counts()
                objective.leave_parameters_at(training.point)
                closure.buffers.end_step(closure.parameters)
            point = training.point
            if self._ranks.size > 1:
                # Ranks with unlike hardware or thread counts could round differently.
                objective.flat.write(self._ranks.broadcast_(point.x))
        if state.edited:
            self._warn_once(EDITS_HINT)
        if training.warning is not None:
            self._warn_once(training.warning)
        if state.latest_fault is not None and state.has_wrong_closure:
            self._warn_once(state.latest_fault.value)
        result = Result(
            x=point.x,
            fun=objective.sign * point.loss,
            grad=objective.signed(point.grad),
            n_iter=training.n_iter,
            n_eval=closure.calls,
            status=status,
            success=status.success,
            message=training.message or status.message,
        )
        self._report_result(result)
        return closure.first_output, result

    def _wrap_closure(
        self, function: Callable[[], Any], setup: StepSetup, options: Options
    ) -> Closure:
        """Return the closure with its draw of random numbers, and its compiler if it has one."""
        runtime = self._runtime
        state = runtime.state
        draw = Draw.for_call(setup.parameters[0].device, options.redraw, state.draws.numbers)
        make_replay = runtime.compiler.replay if self._compile else None
        closure = Closure(
            function,
            setup.parameters,
            runtime.buffers,
            self._ranks,
            draw,
            make_replay,
            partial(self._publish_counts, is_iterating=True),
        )
        if state.averaging is not None and options.judges_draws:
            closure.redraw(is_compiled=False)  # a draw gets too few calls to pay for a recording
        return closure

    def _check_ranks(self, setup: StepSetup) -> None:
        """Refuse ranks whose parameters differ, and warn of ranks that do not step together."""
        if self._ranks.size > 1 and self._runtime.result is None:  # before the first step
            require_alike(setup.parameters, self._ranks)
        if world_size() > 1 and not isinstance(self._ranks, Group):
            self._warn_once(
                "Several ranks are running, but this optimizer has no process_group, so each "
                "rank will search on its own loss; under DistributedDataParallel that can hang. "
                "Pass process_group=torch.distributed.group.WORLD."
            )

    def _begin_training(
        self,
        closure: Closure,
        setup: StepSetup,
        options: Options,
        call_hooks: Callable[[Iteration], bool] | None,
    ) -> tuple[Training, Objective]:
        """Make the first call of the closure, which shows what the flat vector consists of."""
        state = self._runtime.state
        parameters = setup.parameters
        trained = setup.trained
        objective, start = self._evaluate_start(closure, setup, options)
        if len(trained) < len(parameters):
            with_grad = {i for i, p in enumerate(parameters) if p.grad is not None and p.numel()}
            if not with_grad <= set(trained):
                # The closure itself sets `.grad` on tensors that do not require one.
                trained = sorted({*trained, *with_grad})
                flat = flatten_parameters(parameters, trained, self._ranks)
                setup = setup._replace(trained=trained, flat=flat)
                objective, start = self._evaluate_start(closure, setup, options)
        if not state.draws_apply_to(trained, objective.space):
            state.forget_draws()
        if state.averaging is None and not self._runtime.curvature_over(trained, objective.space):
            self._check_size(objective.space, options)
        make_method = partial(self._make_method, objective, trained)
        training = Training(
            objective, start, options, state, make_method, call_hooks, self._report_draw
        )
        return training, objective

    def _evaluate_start(
        self, closure: Closure, setup: StepSetup, options: Options
    ) -> tuple[Objective, Point]:
        """Return the loss as a function of the flat vector, and its first point."""
        state = self._runtime.state
        flat = setup.flat
        box = box_of(self.param_groups, flat) if setup.has_bounds else None
        edits = Edits(flat, state.edited, state.counts.func_evals, options.allows_bounds)
        objective = Objective(closure, flat, box, self._trial_errors, edits, options.maximize)
        if state.draws_apply_to(setup.trained, flat.space):
            return objective, start_draw(objective, state, options)
        return objective, objective.start()

    def _make_method(
        self, objective: Objective, trained: list[int], start: Point, options: Options
    ) -> QuasiNewtonMethod[Any]:
        """Return the line search or trust region that goes with this optimizer's curvature."""
        runtime = self._runtime
        state = runtime.state
        space = objective.space
        curvature = runtime.prepare_curvature(trained, space, options, self._make_curvature)
        if isinstance(curvature, DirectSR1):
            return TrustRegion(objective, curvature, options, state, start, _SERVICES)
        if isinstance(curvature, NewtonCGRegion):
            return NewtonCG(objective, curvature, options, state, start, _SERVICES)
        assert isinstance(curvature, LineCurvature)
        return LineSearch(objective, curvature, options, state, start, _SERVICES)

    def _call_hooks_on_all_ranks(
        self, closure: Closure, grad_enabled: bool, iteration: Iteration
    ) -> bool:
        """Call the hooks under the user's settings. A hook on one rank may stop them all."""
        self._publish_counts(closure.calls)
        stops = closure.precision.with_user_settings(self._call_hooks)(grad_enabled, iteration)
        return self._ranks.any(stops, closure.parameters[0].device)

    # The options and the parameters.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the flat vector. The curvature then starts anew.

        Args:
            param_group: A dict with the new "params". Of the options, only "bounds" may differ
                from those of the other groups.
        """
        super().add_param_group(param_group)
        try:
            refuse_misspelt(param_group, [*self._shared, "bounds"])
            param_group.update({name: as_python_scalar(param_group[name]) for name in self._shared})
            if param_group["h0"] is not self.defaults["h0"]:
                param_group["h0"] = parse_h0(param_group["h0"])
            check_parameters(parameters_of(self.param_groups))
            self._read_options(self.param_groups)
            read_bounds(self.param_groups)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def _step_setup(self) -> StepSetup:
        """Return the options and the parameters, which are read anew if the groups have changed."""
        groups = self.param_groups
        setup = self._runtime.setup
        fingerprint = Fingerprint(groups)
        if setup is None or setup.fingerprint is None or not setup.fingerprint.matches(fingerprint):
            options = replace(self._read_options(groups), one_step=True)
            parameters = parameters_of(groups)
            trained = trainable_indices(parameters)
            has_tensor_lr = any(isinstance(group["lr"], Tensor) for group in groups)
            setup = StepSetup(
                fingerprint=None if has_tensor_lr else fingerprint,
                options=options,
                parameters=parameters,
                trained=trained,
                flat=flatten_parameters(parameters, trained, self._ranks),
                has_bounds=any(group["bounds"] is not None for group in groups),
            )
            self._runtime.setup = setup
        return setup

    def _read_options(self, groups: Groups) -> Options:
        options = read_options(groups, self._shared, self._searches)
        for group in groups:
            self._check_support(options, group)
        return options

    def _space(self, trained: list[int] | None = None) -> Space:
        """Return the space of the parameters with these indices, or else of the trainable ones."""
        parameters = parameters_of(self.param_groups)
        indices = trained or trainable_indices(parameters)
        return flatten_parameters(parameters, indices, self._ranks).space

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        """Raise ValueError for a combination of options that cannot work."""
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

    def _check_size(self, space: Space, options: Options) -> None:
        check_h0_size(options.h0, space.n)
        self._check_memory(space, options)

    def _check_memory(self, space: Space, options: Options) -> None:
        """Raise MemoryError if the curvature would not fit."""

    # The state, as torch shows, saves, loads and pickles it.

    def _training_state(self) -> TrainingState:
        """Return the state, or a new one if the user has emptied `self.state` to reset it."""
        if "n_iter" not in self._published_state():
            self._runtime.state = TrainingState()
            self._publish_counts()
        return self._runtime.state

    def _published_state(self) -> dict[str, Any]:
        """Return the first parameter's entry in `self.state`, where torch's L-BFGS has its own."""
        parameters = self.param_groups[0]["params"] or parameters_of(self.param_groups)
        published: dict[str, Any] = self.state[parameters[0]]
        return published

    def _publish_counts(self, calls: int = 0, is_iterating: bool = False) -> None:
        """Show the counts under torch's names, adding the calls of a step that is under way.

        As in torch, each call of a step but its first belongs to an iteration that has begun.
        """
        state = self._runtime.state
        published = self._published_state()
        published["n_iter"] = state.counts.n_iter + int(is_iterating and calls > 0)
        published["func_evals"] = state.counts.func_evals + calls
        if state.prev_loss is not None:
            published["prev_loss"] = state.prev_loss

    def state_dict(self) -> dict[str, Any]:
        """Return a checkpoint that loads with `weights_only=True`. Later steps do not change it.

        Taking it copies no large tensor. With a `process_group` it gathers the curvature in
        host memory, so every rank must call it. For `torch.distributed.checkpoint` it gathers
        nothing, and each rank writes its own share.

        Examples:
            >>> import torch, torchqn
            >>> x = torch.zeros(2, requires_grad=True)
            >>> resumed = torchqn.LBFGS([x])
            >>> resumed.load_state_dict(torchqn.LBFGS([x], history_size=7).state_dict())
            >>> resumed.param_groups[0]["history_size"]
            7
        """
        if checkpoint.is_distributed_checkpoint_calling():
            entries = self._save_shares()
        else:
            entries = {**self.state, parameters_of(self.param_groups)[0]: self._save_whole()}
        with checkpoint.state_replaced_by(self, entries):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the options and the state. A checkpoint that is refused changes nothing.

        Args:
            state_dict: What `state_dict()` has returned, for the same method and sizes.
        """
        loaded: list[TrainingState] = []

        def read(incoming: State) -> State:
            groups = checkpoint.merge_groups(self.param_groups, incoming)
            saved = checkpoint.main_entry(incoming["state"])
            loaded.append(self._restore(saved, incoming["param_groups"][0], groups))
            # torch would cast every tensor of the state to the first parameter's dtype.
            return {"state": {}, "param_groups": groups}

        def commit() -> None:
            self._runtime.state = loaded[0]
            self._runtime.result = None
            self._publish_counts()

        with checkpoint.intercepting_load(self, read, commit):
            super().load_state_dict(state_dict)

    def _save_whole(self) -> State:
        """Return the state in the documented format, gathered from all ranks."""
        state = self._training_state()
        saved = checkpoint.pack(state, self._method, parameters_of(self.param_groups))
        saved = checkpoint.map_leaves(saved, Share, Share.whole)
        if state.curvature and state.curvature.split:
            return saved  # what has been gathered is a copy already
        return self._runtime.snapshots.take(saved, self._runtime.is_running)

    def _save_shares(self) -> dict[Tensor, State]:
        """Return the entries of `self.state` for `torch.distributed.checkpoint`.

        Its loader demands an entry for each trainable parameter. The first one holds everything.
        """
        state = self._training_state()
        parameters = parameters_of(self.param_groups)
        first = parameters[trainable_indices(parameters)[0]]
        space = self._space(state.trained)
        curvature = state.curvature
        if not curvature:
            curvature = self._make_curvature(space, self._read_options(self.param_groups))
        saved = checkpoint.pack(state, self._method, parameters)
        saved = checkpoint.to_distributed_layout(saved, curvature.largest_share(), space.device)
        entries: dict[Tensor, State] = {p: {"header": b""} for p in parameters if p.requires_grad}
        entries[first] = self._runtime.snapshots.take(saved, self._runtime.is_running)
        return entries

    def _restore(self, saved: State, saved_group: dict[str, Any], groups: Groups) -> TrainingState:
        """Return the state in a checkpoint, to go on with the options in `groups`."""
        parameters = parameters_of(self.param_groups)
        try:
            if "share" in saved:
                saved = checkpoint.from_distributed_layout(saved, self._ranks)
            saved = checkpoint.upgrade(saved, saved_group, self._method, parameters)
            options = self._read_options(groups)
            return checkpoint.unpack(saved, parameters, self._ranks, options, self._make_curvature)
        except (KeyError, IndexError, AttributeError, TypeError, RuntimeError) as error:
            if is_machine_failure(error):
                raise
            raise ValueError(
                f"This checkpoint is damaged or incomplete ({error!r}). Load an earlier one, "
                "or start without it."
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        # Hooks are left out, as torch leaves out its own.
        attributes = {name: getattr(self, name) for name in self._pickled}
        return {**super().__getstate__(), **attributes, "checkpoint": self._save_whole()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "checkpoint"})
        if "checkpoint" not in state:  # torch's `load_state_dict` is calling
            return
        groups = self.param_groups
        # Pickles of earlier releases lack these two.
        self._trial_errors = state.get("_trial_errors")
        self._compile = state.get("_compile", False)
        for name in _ADDED_OPTIONS.keys() - set(self._shared):
            self._shared = [*self._shared, name]
            for options in (self.defaults, *groups):
                options[name] = _ADDED_OPTIONS[name]
        self._runtime = Runtime(self._restore(state["checkpoint"], groups[0], groups))
