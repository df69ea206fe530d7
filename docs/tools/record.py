"""Run the Python on some pages of the manual, and put what it prints and plots into them.

    python -m docs.tools.record docs/tutorials/pinn.md

A page's Python blocks run in order, and share their names. A `text` block that directly follows
one gets its output. Each `plt.show()` saves its figure as the next picture that the page links to.
"""

import io
import os
import re
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

_CODE_AND_OUTPUT = re.compile(
    r"```python\n(?P<code>.*?)```(?:\n\n```text\n(?P<output>.*?)```)?", re.DOTALL
)
_PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")
_DOTS_PER_INCH = 110


def run_page(page: Path, pictures: Path | None = None) -> str:
    """Run a page's Python, and return the page with the output of this run.

    Args:
        page: A Markdown file.
        pictures: The folder from which its links to pictures start. None saves no picture.
    """
    text = page.read_text(encoding="utf-8")
    names: dict[str, Any] = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], str(page), "exec"), names)
        if block["output"] is None:
            return block[0]
        return f"```python\n{block['code']}```\n\n```text\n{printed.getvalue()}```"

    def run_and_save(block: re.Match[str]) -> str:
        if "plt.show()" not in block["code"]:
            return run(block)
        import matplotlib.pyplot as plt

        with patch.object(plt, "show"):
            updated = run(block)
        link = _PICTURE.search(text, block.end())
        assert link, f"{page} shows a plot, but links to no picture after it."
        if pictures is not None:
            plt.savefig(pictures / link[1], dpi=_DOTS_PER_INCH)
        plt.close()
        return updated

    return _CODE_AND_OUTPUT.sub(run_and_save, text)


def main() -> None:
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # a page may write logs and checkpoints
        for page in pages:
            page.write_text(run_page(page, pictures=page.parent), encoding="utf-8")


if __name__ == "__main__":
    main()
