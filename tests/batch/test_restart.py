"""The curvature with which the stalled rows of a batch start anew."""

import torch

from tests.helpers import assert_near, spd
from torchqn.core.loop import Monitor
from torchqn.core.rowwise import max_norm
from torchqn.core.vectors import Points
from torchqn.optimality import ProbedLoss, judge_stalled_rows


def test_rows_that_are_judged_as_float32_keep_their_curvature_beside_the_others():
    hessian = spd(3, condition=10)
    is_rounded = torch.tensor([True, False, True, False])

    def evaluate(x, _chosen):
        gradient = (x - 1) @ hessian
        loss = 1 + ((x - 1) * gradient).sum(dim=1) / 2
        return loss.float().double().where(is_rounded, loss), gradient

    x = 1 + torch.linspace(0.01, 0.05, 12, dtype=torch.float64).view(4, 3)
    centre = Points(x, *evaluate(x, None))
    monitor = Monitor.at(centre.loss + 1, max_norm(centre.grad), max_norm(x)).for_rows(centre.loss)
    problem = ProbedLoss(evaluate, torch.finfo(x.dtype).eps)
    restart = judge_stalled_rows(problem, centre, monitor, torch.ones_like(is_rounded)).restart
    assert restart.is_known.all()
    inverse = restart.units[:, :, None] * restart.matrix * restart.units[:, None]
    assert_near(inverse, hessian.inverse(), 1e-4)
