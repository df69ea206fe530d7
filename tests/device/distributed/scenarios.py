"""What each rank runs. Starting a process is slow, so one launch goes through many scenarios."""

import math
import os
import warnings
from collections import Counter
from datetime import timedelta
from functools import partial
from itertools import product

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, ShardingStrategy, fully_shard
from torch.distributed.tensor import DTensor, Partial
from torch.utils._python_dispatch import TorchDispatchMode

import torchqn
from tests.helpers import OPTIMIZERS, closure_of, parameter

METHODS = {
    # A float32 history sums in float32, in an order that depends on the number of ranks.
    **{name: make for name, make in OPTIMIZERS.items() if name != "LBFGS-float32"},
    "LBFGS-short": partial(torchqn.LBFGS, history_size=4),
    "LBFGS-bounded": partial(torchqn.LBFGS, bounds=(-0.3, 0.4)),
    "BFGS-reduced-bounded": partial(torchqn.BFGS, history_size=20, bounds=(-0.3, 0.4)),
    "LBFGS-endless": partial(torchqn.LBFGS, history_size=None),
}
RESUMED = ("BFGS", "SR1-trust", "LBFGS-short", "SSBroyden-reduced")
RESHARDED = (*RESUMED, "SSBroyden", "LBFGS", "LBFGS-endless", "LBFGS-two_loop")
PRIMED = ("LBFGS", "SSBroyden", "SSBroyden-reduced")
SAVED_ON = {2: (1, 2), 3: (2,)}  # the numbers of ranks whose checkpoints each launch resumes
# Three ranks wait long for one another on two cores, so they run one method of each layout.
ON_THREE = RESUMED
SAMPLES = 61
FSDP_ON_CPU = torch.__version__ >= "2.13"  # in 2.6, fully_shard itself fails without a GPU


def network(width=5, seed=0):
    """31 parameters at width 5, and 133 at 22: neither divides by 2 or 3."""
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 1)).double()


def data():
    inputs = torch.randn(SAMPLES, 4, generator=torch.Generator().manual_seed(1)).double()
    targets, order = inputs.sum(dim=1, keepdim=True).sin().sort(dim=0)
    return inputs[order[:, 0]], targets  # sorted, so that the shards disagree


def shard_closure(model, rank=0, ranks=1, decay=0.0):
    inputs, targets = (tensor.tensor_split(ranks)[rank] for tensor in data())

    def loss():
        misfit = (model(inputs) - targets).square().sum() * ranks / SAMPLES
        return misfit + sum(decay * p.square().sum() for p in model.parameters() if decay)

    return closure_of(loss)


def flat(model):
    parts = [p.full_tensor() if isinstance(p, DTensor) else p for p in model.parameters()]
    return torch.cat([part.detach().flatten() for part in parts])


def train(name, model, steps=3, rank=0, ranks=1, resume=None, **options):
    optimizer = METHODS[name](model.parameters(), max_iter=5, **options)
    if resume is not None:
        optimizer.load_state_dict(resume)
    # Differences of gradients magnify rounding, so Newton is compared where it has converged.
    decay = 0.3 if name == "Newton" else 0.0
    for _ in range(steps):
        optimizer.step(shard_closure(model, rank, ranks, decay))
    return optimizer


def save_halfway(name, path, **where):
    model = network(22)
    optimizer = train(name, model, steps=1, **where)
    saved = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
    if not where.get("rank"):
        torch.save(saved, path)


def resume(name, path, **where):
    saved, model = torch.load(path, weights_only=True), network(22)
    model.load_state_dict(saved["model"])
    train(name, model, steps=2, resume=saved["optimizer"], **where)
    return flat(model)


def save_shares(name, path, wrap=lambda model: model, **where):
    """Returns the collectives that taking the state needed."""
    model = wrap(network(22))
    optimizer = train(name, model, steps=1, **where)
    with Collectives() as counter:
        saved = get_state_dict(model, optimizer)
    dcp.save(dict(zip(("model", "optimizer"), saved, strict=True)), checkpoint_id=path)
    return counter.seen


def resume_shares(name, path, wrap=lambda model: model, rank=0, ranks=1, **options):
    model = wrap(network(22, seed=5))
    optimizer = METHODS[name](model.parameters(), **options)
    saved = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    dcp.load(saved, checkpoint_id=path)
    set_state_dict(
        model, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"]
    )
    for _ in range(2):
        optimizer.step(shard_closure(model, rank, ranks))
    return flat(model)


def sharded(model):
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    for module in (model[0], model):
        fully_shard(module, mesh=mesh)
    return model


def resharding(folder, where):
    ranks, out = where["ranks"], {}
    for name in RESHARDED if ranks == 2 else ON_THREE:
        out["dcp collectives", name] = save_shares(name, folder / f"{name}-{ranks}", **where)
        for saved_on in SAVED_ON[ranks]:
            out["dcp", name, saved_on] = resume_shares(name, folder / f"{name}-{saved_on}", **where)
    if FSDP_ON_CPU:
        save_shares("LBFGS-short", folder / f"sharded-{ranks}", sharded, **where)
        out["dcp fsdp"] = resume_shares("LBFGS-short", folder / "sharded-2", sharded, **where)
    return out


def older_wrapper(where):
    where = {**where, "h0": "scaled"}  # its flat parameter hides the matrices
    out = {"loss": train("LBFGS", network(), **where).result.fun}
    for strategy, original in product(("FULL_SHARD", "NO_SHARD"), (False, True)):
        options = {"sharding_strategy": ShardingStrategy[strategy], "use_orig_params": original}
        model = FullyShardedDataParallel(network(), device_id=torch.device("cpu"), **options)
        try:
            out["fsdp1", strategy, original] = train("LBFGS", model, **where).result.fun
        except ValueError as error:
            out["fsdp1", strategy, original] = str(error)
    return out


class Collectives(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "c10d":
            self.seen[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))


def healthy(folder):
    rank, ranks, group = dist.get_rank(), dist.get_world_size(), dist.group.WORLD
    where, out = {"rank": rank, "ranks": ranks, "process_group": group}, {}

    for name in METHODS if ranks == 2 else ON_THREE:
        model = network(seed=rank)  # rank 0's start must win
        optimizer = train(name, model, **where)
        out[name] = flat(model), optimizer.inverse_hessian()
    for name in ("BFGS", "LBFGS"):
        model = nn.parallel.DistributedDataParallel(network())
        train(name, model, **where)
        out["ddp", name] = flat(model)
        for given in (group, None) if FSDP_ON_CPU else ():
            model = sharded(network())
            train(name, model, **{**where, "process_group": given})
            out["fsdp", name, given is None] = flat(model)
    for name in PRIMED if ranks == 2 else ():
        out["primed", name] = primed(name, **where)
    if ranks == 2:
        out["long run"] = long_run(folder / "long-run", **where)
    for name in RESUMED:
        save_halfway(name, folder / f"{name}-{ranks}.pt", **where)
        dist.barrier()
        for saved_on in SAVED_ON[ranks]:
            out["resume", name, saved_on] = resume(name, folder / f"{name}-{saved_on}.pt", **where)

    for name, options in [("BFGS", {}), *(("LBFGS", {"history_size": m}) for m in (2, 12))]:
        model = network(22)
        optimizer = train(name, model, line_search_fn=None, lr=0.1, **where, **options)
        curvature = optimizer.internals.state.ready_curvature
        held = curvature._method._matrix._rows if name == "BFGS" else curvature._lbfgs.history.rows
        out["held", name] = tuple(held.shape)
        for iterations in (1, 11):
            with Collectives() as counter:
                optimizer.solve(shard_closure(model, rank, ranks), max_iter=iterations)
            out["collectives", options.get("history_size"), iterations] = counter.seen

    model = network()
    optimizer = torchqn.LBFGS(model.parameters(), max_iter=15, process_group=group)
    mine = [tensor.tensor_split([5, 40][: ranks - 1])[rank].split(9) for tensor in data()]
    batches = list(zip(*mine, strict=True))
    optimizer.step(
        torchqn.full_batch_closure(optimizer, batches, lambda b: (model(b[0]) - b[1]).pow(2).mean())
    )
    out["uneven"] = flat(model)
    out["draws"] = random_draws(rank, group)
    out.update(resharding(folder, where))
    out.update(older_wrapper(where) if FSDP_ON_CPU else {})
    return {**out, **mishaps(folder / f"logs-{ranks}-{rank}", rank, group)}


def primed(name, rank=0, ranks=1, **options):
    """Past the handover of the factors, and a checkpoint: x, where H foretold it, and the loss."""
    model = network(22)
    closure = shard_closure(model, rank, ranks)
    optimizer, resumed = (METHODS[name](model.parameters(), **options) for _ in range(2))
    optimizer.solve(closure, 105)
    resumed.load_state_dict(optimizer.state_dict())
    first = resumed.solve(closure, 0)
    h, sizes = resumed.inverse_hessian(), []
    resumed.register_iteration_hook(lambda _, iteration: sizes.append(iteration.step_size))
    last = resumed.solve(closure, 1)
    return last.x, first.x - sizes[0] * h @ first.grad, last.fun


def long_run(path, rank=0, ranks=1, **options):
    """Into self-scaling and through a sharded checkpoint: x, where H foretold it, the stage."""
    model = network(22)
    closure = shard_closure(model, rank, ranks)
    optimizer, resumed = (torchqn.LBFGS(model.parameters(), **options) for _ in range(2))
    optimizer.solve(closure, 205)
    dcp.save({"optimizer": get_state_dict(model, optimizer)[1]}, checkpoint_id=path)
    weights, blank = get_state_dict(model, resumed)
    dcp.load({"optimizer": blank}, checkpoint_id=path)
    set_state_dict(model, resumed, model_state_dict=weights, optim_state_dict=blank)
    first = resumed.solve(closure, 0)
    direction = -optimizer.inverse_hessian() @ first.grad
    sizes = []
    resumed.register_iteration_hook(lambda _, iteration: sizes.append(iteration.step_size))
    last = resumed.solve(closure, 1)
    stage = resumed.state_dict()["state"][0]["curvature"]
    return last.x, first.x + sizes[0] * direction, "self_scaled" in stage


def random_draws(rank, group):
    """Only rank 1 takes random numbers. The mean loss is least at the mean of the ranks."""
    torch.manual_seed(rank)
    x = parameter(5, 5)
    closure = closure_of(lambda: (x - rank - (torch.randn(2) if rank == 1 else 0)).square().sum())
    optimizer = torchqn.LBFGS([x], process_group=group)
    for _ in range(20):
        optimizer.step(closure)
    return x.detach(), optimizer.internals.state.averaging is not None


def mishaps(log_folder, rank, group):
    out = {}
    for make in (torchqn.BFGS, torchqn.LBFGS):
        x = parameter(3)  # fewer variables than ranks, and a NaN on rank 1 only
        closure = closure_of(lambda x=x: (-x.log() if rank == 1 else 50 * x).sum())
        out["nan", make.__name__] = make([x], process_group=group).solve(closure)

    model = network()
    optimizer = torchqn.BFGS(model.parameters(), process_group=group)
    if rank == 1:
        optimizer.register_iteration_hook(lambda _, iteration: iteration.n_iter == 4)
    with torchqn.TensorBoardLogger(optimizer, log_folder, spectrum_every=2):
        out["stopped"] = optimizer.solve(shard_closure(model))
    out["logged"] = log_folder.exists()

    try:
        optimizer.step(lambda: shard_closure(model)() * (math.nan if rank else 1))
    except ValueError as error:
        out["bad start"] = str(error)
    try:
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
        torchqn.LBFGS([DTensor.from_local(torch.ones(2), mesh, [Partial()]).requires_grad_()])
    except ValueError as error:
        out["refused"] = str(error)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train("LBFGS", network())
    out["warnings"] = [str(warning.message) for warning in caught]
    return out


def faulty(_folder):
    """The last rank raises, and later dies. Return what the others saw."""
    last, out = dist.get_rank() == dist.get_world_size() - 1, {}
    for fault in ("raises", "dies"):
        dist.barrier()
        group = dist.new_group(timeout=timedelta(seconds=5))
        model, calls = network(), iter(range(100))
        optimizer = torchqn.LBFGS(model.parameters(), process_group=group)

        def closure(model=model, calls=calls, fault=fault):
            if last and next(calls) == 4:
                if fault == "dies":
                    os._exit(1)
                raise KeyError("on one rank only")
            return shard_closure(model)()

        try:
            optimizer.step(closure)
        except (KeyError, RuntimeError) as error:
            out[fault] = type(error), flat(model)
    return out
