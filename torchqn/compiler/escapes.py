"""The ways by which a tensor's value leaves torch's operators, where no replay can follow."""

import dis
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import takewhile
from traceback import walk_stack
from types import FrameType
from typing import Any

from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from torchqn.checks import calling_modules
from torchqn.device.graphs import custom_nodes

_COPIES = {"tolist", "numpy", "__array__", "__dlpack__", "__float__", "data_ptr"}
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor"}  # which read a list of tensors
_BACKWARD = {"backward", "grad"}
_PRINTS = {"__repr__", "__format__"}
_WRAPPERS = "torchqn.", "torch._dynamo", "torch._compile", "torch.overrides", "torch._tensor"


class Escapes(TorchFunctionMode):
    """Reports the calls that no operator shows."""

    def __init__(
        self,
        read: Callable[[Any, str], None],
        rebound: Callable[[Tensor, Tensor], None],
        paused: Callable[[], AbstractContextManager[None]],
    ) -> None:
        super().__init__()
        self._read, self._rebound, self._paused = read, rebound, paused

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name in _PRINTS:
            with self._paused():
                return function(*args, **(kwargs or {}))
        if name == "cond" and len(args) == 4:  # which cannot run without torch's own tracing
            test, if_true, if_false, operands = args
            with self:
                return (if_true if test else if_false)(*operands)
        if name in _COPIES:
            to_numpy = name in ("numpy", "__array__")
            self._read(args[0], "passes a tensor to NumPy" if to_numpy else READS)
        elif name in _BUILDERS and args and isinstance(args[-1], list | tuple):
            self._read(args[-1], "builds a tensor from a list of tensors, in place of torch.stack")
        elif name == "__set__" and function.__self__.__name__ == "data":
            self._rebound(*args)
        elif name in _BACKWARD and (nodes := custom_nodes(args[0])):
            with self._inside(nodes):
                return function(*args, **(kwargs or {}))
        return function(*args, **kwargs) if kwargs else function(*args)

    @contextmanager
    def _inside(self, nodes: list[Any]) -> Iterator[None]:
        """A mode is off while it handles a call, and so in a backward pass that is the user's."""
        with ExitStack() as hooks:
            for node in nodes:
                hooks.enter_context(node.register_prehook(self._enter))
                hooks.enter_context(node.register_hook(self._leave))
            yield

    def _enter(self, *_: Any) -> None:
        self.__enter__()  # type: ignore[no-untyped-call]

    def _leave(self, *_: Any) -> None:
        self.__exit__(None, None, None)  # type: ignore[no-untyped-call]


READS = "reads a tensor's value, as for a branch"
VALIDATES = "checks the arguments of a distribution, which validate_args=False leaves out"


def _frames() -> list[FrameType]:
    return [frame for frame, _ in walk_stack(sys._getframe(1))]


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def users_line() -> str:
    """The innermost line that is not ours, torch's, or in a mode that only passes the call on."""
    for frame in _frames():
        is_in_a_mode = frame.f_code.co_name == "__torch_function__"
        package = _module(frame).partition(".")[0]
        if not is_in_a_mode and package not in ("torch", "torchqn", "contextlib"):
            return f"{frame.f_code.co_filename}, line {frame.f_lineno}"
    return "its backward pass"


def is_checking_arguments() -> bool:
    return Distribution.__module__ in calling_modules()


def may_branch(outermost: FrameType) -> bool:
    """Whether any code that is still to run, in the frames inside this one, has a branch."""
    for frame in takewhile(lambda each: each is not outermost, _frames()):
        if not _module(frame).startswith(_WRAPPERS):
            rest = (
                each for each in dis.get_instructions(frame.f_code) if each.offset >= frame.f_lasti
            )
            if any("_IF_" in each.opname or _goes_back(each) for each in rest):
                return True
    return False


def _goes_back(instruction: dis.Instruction) -> bool:
    return (
        instruction.opcode in dis.hasjrel + dis.hasjabs and instruction.argval < instruction.offset
    )
