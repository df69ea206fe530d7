"""The package installs, and runs away from the checkout."""

import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchqn
from setup import description
from tests.packages import require

ROOT = Path(__file__).parents[2]
CHECK = """
import pathlib, sys
sys.modules["tqdm"] = None  # only a progress bar may need it
import torchqn, torchqn.check
assert torchqn.minimize(lambda x: (x - 3) ** 2, 0).success
assert not {"scipy", "sklearn", "tensorboard"} & set(sys.modules)
print(pathlib.Path(torchqn.__file__).with_name("py.typed").resolve(strict=True))
"""


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_install(route, tmp_path):
    require("pip", "build", "setuptools")
    if route == "git" and shutil.which("git") is None:
        pytest.skip("git is not installed")
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torchqn", source / "torchqn")
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)

    def run(*command, cwd=source, **options):
        return subprocess.check_output(command, cwd=cwd, text=True, **options)

    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation")
        (what,) = (source / "dist").glob("*.whl")
    else:
        run("git", "init", "-q")
        run("git", "add", ".")
        run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-qm", "x")
        what = f"git+{source.as_uri()}"
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, what)
    environment = {**os.environ, "PYTHONPATH": str(site)}
    marker = run(sys.executable, "-c", CHECK, cwd=tmp_path, env=environment)
    (metadata,) = site.glob("torchqn-*/METADATA")
    example = re.search(r"```python\n(.*?)```", metadata.read_text(encoding="utf-8"), re.DOTALL)[1]
    assert "±" in run(sys.executable, "-X", "utf8", "-c", example, cwd=tmp_path, env=environment)
    assert Path(marker.strip()) == (site / "torchqn" / "py.typed").resolve()


@pytest.mark.parametrize("url", [None, "https://example.org/torchqn/blob/main"])
def test_the_package_s_page_has_no_dead_link(url):
    from readme_renderer.markdown import render  # the one that the package index uses

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    links = re.findall(r'(?:href|src)="([^"#]+)', render(description(readme, url)))
    assert len(links) == (readme.count("](") if url else 0)
    for link in links:
        assert (ROOT / link.removeprefix(f"{url}/").removesuffix("?raw=true")).is_file()
        assert link.startswith(url)


@pytest.mark.parametrize("name", torchqn.__all__)
def test_the_source_of_each_public_name_can_be_shown(name):
    assert re.search(rf"^(def|class) {name}\b", inspect.getsource(getattr(torchqn, name)), re.M)


@pytest.mark.slow
def test_no_private_name_of_torch_is_needed_for_the_import():
    paths = [path for path in (ROOT / "torchqn").rglob("*.py") if path.name != "recorder.py"]
    trees = [ast.parse(path.read_text()) for path in paths]
    at_import = (node for tree in trees for node in tree.body)
    outside = [n for n in at_import if not isinstance(n, ast.FunctionDef | ast.ClassDef)]
    used = [
        text
        for text in map(ast.unparse, outside)
        if re.search(r"(?<!')torch[\w.]*(\.| import )_", text)
    ]
    assert all("getattr(torch._C," in text for text in used), used
    assert not any("compiler.recorder" in text for text in map(ast.unparse, outside))
