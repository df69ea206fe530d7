"""`compile=True`: record one call of the user's function, compile it, and replay it.

`torch.compile` refuses much that closures do, such as a second backward pass. So a real call is
watched instead, at the level of torch's operators, and only those operators are compiled. A
function that cannot be replayed runs as it is, with a warning. docs/compile.md has the user's view.

Start at `Replay.__call__` in replay.py, which a `Compiler` hands out.

    replay.py    when a call is real, and when it is replayed
    recorder.py  watches a real call. It alone uses private modules of torch, and so it is imported
                 only on demand
    tape.py      what the recorder writes down, and how that is cut to what the outputs need
    program.py   the operators of a call, without its data; and their graph for torch's compiler
    kernels.py   compiled programs, their cache, and their CUDA graphs
    active.py    whether this thread is recording

The words used here:

    varying   The tensors that differ from call to call, such as the parameters, and all that is
              computed from them. Every other tensor is a constant.
    slot      The number by which a program knows a tensor.
    program   The operators that lead from the varying tensors to the outputs.
    tape      A program, with the constants and the Python numbers of one call.
    kernel    A compiled program.
"""

from torchqn.compiler.active import is_recording, unrecorded
from torchqn.compiler.kernels import Outputs
from torchqn.compiler.replay import Compiler, Replay, run_as_one_kernel, with_rows_innermost

__all__ = [
    "Compiler",
    "Outputs",
    "Replay",
    "is_recording",
    "run_as_one_kernel",
    "unrecorded",
    "with_rows_innermost",
]
