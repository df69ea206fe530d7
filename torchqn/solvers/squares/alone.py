"""One least-squares problem that hooks may watch."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchqn.device.space import Move, Point
from torchqn.result import Status
from torchqn.solvers.squares.run import SquaresRun


def point_of(run: SquaresRun) -> Point:
    """Where it stands, with the true gradient, which takes an evaluation."""
    x = run.x[0].clone()
    gradient = run.evaluate(run.x, torch.zeros_like(run.code))[1][0]
    g = gradient if run.box is None else run.box.projected_gradient(run.x, gradient)[0]
    cost, g_max, x_max = torch.stack([run.cost[0], g.abs().max(), x.abs().max()]).tolist()
    return Point(x, cost, gradient, g, g_max, x_max, finite=True)


def finish(run: SquaresRun, calls: Tensor, notify: Callable[[Move, int], bool] | None) -> Status:
    """`notify` hears of each move and its evaluations, and stops the run by returning True."""
    start, moves, spent = point_of(run) if notify else None, 0, int(calls)
    while run.advance():
        if notify and start and int(run.n_iter) > moves:
            end, moves = point_of(run), moves + 1
            move = Move(start, end, 1.0, float((end.x - start.x).abs().max()))
            if notify(move, int(calls) - spent):
                run.stop()
            start, spent = end, int(calls)
    return Status(int(run.code))
