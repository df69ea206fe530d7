"""Many independent problems of one shape, solved together. Start at `minimize_batch`.

Each problem is a row of x, with its own curvature, line search and status. One call of the user's
function serves all the rows that are still running.

    minimize_batch.py  the public function
    line_search.py     BFGS and L-BFGS with a Wolfe search, for all rows at once
    scheduler.py       which rows take part in each round; batches of fits use it too
"""

from torchqn.batch.minimize_batch import minimize_batch
from torchqn.batch.scheduler import Scheduler

__all__ = ["Scheduler", "minimize_batch"]
