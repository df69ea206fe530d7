"""Putting a suite's tables into docs/benchmarks.md."""

import math
import os
import platform
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import torch

DOCS = Path(__file__).parents[1] / "docs"


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, and write it between the page's markers for `name`."""
    lines = [header, ["---"] * len(header), *rows]
    publish_text(name, "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))


def publish_text(name: str, text: str) -> None:
    """Print a text, and write it between the page's markers for `name`, or else at its end."""
    print(f"\n{text}\n", flush=True)
    page = DOCS / "benchmarks.md"
    start = f"<!-- {name} -->"
    end = f"<!-- /{name} -->"
    content = page.read_text(encoding="utf-8")
    if start not in content:
        content += f"\n## {name}\n\n{start}{end}\n"
    block = re.compile(f"{start}.*?{end}", re.DOTALL)
    page.write_text(block.sub(lambda _: f"{start}\n{text}\n{end}", content), encoding="utf-8")


def write_to(folder: Path) -> None:
    """Send the tables and plots to this folder from now on, and leave the manual alone."""
    global DOCS
    DOCS = folder
    (folder / "images").mkdir(parents=True, exist_ok=True)
    (folder / "benchmarks.md").touch()


def machine(device: str) -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = f"{os.cpu_count()} cores of {match[1] if match else platform.processor()}"
    where = f"{torch.cuda.get_device_name(device)} with {cpu}" if "cuda" in device else cpu
    versions = []
    for package in ("torch", "scipy", "pytorch-minimize", "torchzero"):
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    return f"Measured on {where}, with {', '.join(versions)}."


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def figures(value: float | None) -> str:
    """Three significant figures, without an exponent; a dash for what was not reached."""
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
