"""TODO."""

from torchqn.batch.minimize_batch import minimize_batch
from torchqn.batch.scheduler import Scheduler

__all__ = ["Scheduler", "minimize_batch"]
