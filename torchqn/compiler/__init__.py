"""TODO."""

from torchqn.compiler.active import is_recording, unrecorded
from torchqn.compiler.kernels import Outputs
from torchqn.compiler.replay import Compiler, Replay, fused
from torchqn.compiler.tape import laid_out

__all__ = ["Compiler", "Outputs", "Replay", "fused", "is_recording", "laid_out", "unrecorded"]
