"""Every example, and every Python snippet in the manual, runs and says what it should."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from docs.tools.record import run_page
from tests.device.distributed.launch import LOOPBACK
from tests.packages import require
from tests.project.scripts import output_of

ROOT = Path(__file__).parents[2]
TOP_PAGES = sorted(ROOT.glob("*.md"))
PAGES = [*TOP_PAGES, *sorted((ROOT / "docs").rglob("*.md"))]
TORCHRUN = ["-m", "torch.distributed.run", "--nproc-per-node=2"]
TORCHRUN += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]

# Arguments, and a pattern that the output must contain.
EXAMPLES = {
    "burgers_pinn": (
        ["--seconds=1", "--adam-steps=2"],
        r"(?s)SSBroyden +relative L2 error \d.*Marquardt +rel",
    ),
    "curve_fit": ([], r"212\.68 ± 6\.95 +SciPy: 212\.68 ± 6\.95"),
    "decay_map": ([], r"(?s)16383 of 16384 fits converged.*[45]\.\d% of the true"),
    "digits_demo": (
        ["--iterations=30"],
        r"(?s)\nLBFGS [^\n]* 9\d\.\d% right +[12]\d .*autoenc.*dropout.*\nLBFGS [^\n]* 9\d\.\d%",
    ),
    "distributed": ([], r"loss 0\.0\d+ after 60 iterations"),
    "equilibrium_layer": (["--epochs=3"], r"epoch 3  test accuracy 0\.9"),
    "hanging_chain": ([], r"(?s)free: .* from the catenary.*over the table: Converged"),
    "logistic_regression": ([], r"(.* \de-1\d  (PRECISION_LIMIT|GRADIENT_TOLERANCE)\n){11}"),
    "nonlinear_system": ([], r"(.*8\.9e-06 from the exact solution\n){3}.*No root"),
    "tune_penalties": ([], r"step 15  validation 0\.\d"),
    "with_deepxde": ([], r"largest error \d\.\de-0[5-9]"),
    "with_lightning": ([], "same as an unbroken run: True"),
    "with_skorch": ([], r"test accuracy 0\.9"),
}
# An example saves runs/NAME.png, which the gallery shows as images/NAME.png, except for these.
SAVED_AS = {"burgers_pinn": "burgers", "digits_demo": "demo/convergence"}
SHOWN_AS = {"burgers_pinn": "burgers", "digits_demo": "digits"}


def torchrun(script, folder):
    quiet = {"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg", "PYTHONPATH": str(ROOT), **LOOPBACK}
    done = subprocess.run(
        [sys.executable, *TORCHRUN, script],
        cwd=folder,
        env={**os.environ, **quiet},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example(path, tmp_path):
    arguments, pattern = EXAMPLES[path.stem]
    if path.stem == "distributed":
        require("matplotlib", "sklearn")
        assert re.search(pattern, torchrun(path, tmp_path))
    else:
        assert re.search(pattern, output_of(path, arguments, tmp_path))
    picture = tmp_path / "runs" / f"{SAVED_AS.get(path.stem, path.stem)}.png"
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_gallery_shows_every_example():
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    sections = dict(re.findall(r"^### (\w+)\.py\n(.*?)(?=^##|\Z)", gallery, re.M | re.S))
    assert sorted(sections) == sorted(path.stem for path in (ROOT / "examples").glob("*.py"))
    for name, section in sections.items():
        picture = f"images/{SHOWN_AS.get(name, name)}.png"
        assert f"]({picture})" in section
        assert (ROOT / "docs" / picture).exists()
        assert f"--8<--\n    examples/{name}.py\n" in section


@pytest.mark.slow
def test_lightning_on_two_ranks_follows_one_process(tmp_path):
    require("lightning", "matplotlib", "sklearn")
    script = ROOT / "tests" / "device" / "distributed" / "lightning_job.py"
    torchrun(script, tmp_path)
    first, second, alone = (torch.load(tmp_path / f"{name}.pt") for name in (0, 1, "alone"))
    assert torch.equal(first, second)
    assert (first - alone).abs().max() < 1e-8


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch):
    """The numbers depend on the processor, so only the words around them are compared."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert words(run_page(page)) == words(page.read_text(encoding="utf-8"))


def words(text):
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", " ", text).split()


@pytest.mark.parametrize("page", TOP_PAGES, ids=lambda page: page.stem)
def test_the_links_of_a_top_page_lead_somewhere(page):
    """`make docs` checks the links in docs/."""
    text = page.read_text(encoding="utf-8")
    for name, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", text):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
