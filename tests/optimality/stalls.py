"""A stall at given points, as the tests of a minimum would meet it in a run."""

import torch

from torchqn import Status
from torchqn.core.loop import RUNNING, Monitor
from torchqn.core.rowwise import max_norm
from torchqn.core.vectors import Points
from torchqn.optimality import ProbedLoss, judge_stalled_rows


class Stall:
    """Judges each row of x as it is constructed. The loss reduces the last dimension.

    `passes` and `goes_on` are masks of the rows, `x` is where each stands afterwards, and `probes`
    lists the points that were evaluated.

    Args:
        loss: A function of points of shape (rows, n).
        x: One point, or one in each row.
        gain: How far the loss has fallen in the run.
        failed: How many restarts in a row have gained nothing at these very points.
        box: The bounds.
        test: The function that judges.
        record: Other fields of the `Monitor`.
    """

    def __init__(self, loss, x, gain=1.0, failed=0, box=None, test=judge_stalled_rows, **record):
        self._loss = loss
        self.probes = []
        x = torch.atleast_2d(x)
        self.centre = Points(x, *self._evaluate(x, None))
        self.probes.clear()

        value = self.centre.loss.double()
        monitor = Monitor.at(value, max_norm(self.centre.grad), max_norm(x))
        monitor.first_loss = value + gain
        if failed:
            monitor.failed_restarts = failed
            monitor.stall_loss = value
            monitor.stall_prediction = 0.0
        vars(monitor).update(record)
        self.monitor = monitor.for_rows(value)

        problem = ProbedLoss(self._evaluate, torch.finfo(x.dtype).eps, box)
        self.verdict = test(problem, self.centre, self.monitor, torch.ones_like(value).bool())
        self.passes = self.verdict.code == Status.PRECISION_LIMIT.value
        self.goes_on = self.verdict.code == RUNNING
        self.x = self.verdict.point.x.where(self.verdict.moved[:, None], x)

    def _evaluate(self, x, _chosen):
        self.probes.append(x)
        x = x.detach().requires_grad_()
        value = self._loss(x)
        return value.detach(), torch.autograd.grad(value.sum(), x)[0]
