"""A progress bar, as an iteration hook."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from torchqn.reporting.watched import IterationHook
from torchqn.result import Iteration


@contextmanager
def progress_hook(name: str, max_iter: int) -> Iterator[IterationHook]:
    with tqdm(desc=name, total=max_iter) as bar:

        def hook(_optimizer: Any, iteration: Iteration) -> None:
            bar.set_postfix_str(
                f"loss={iteration.loss:.6g}, |g|={iteration.grad_norm:.2g}", refresh=False
            )
            bar.update()

        yield hook
