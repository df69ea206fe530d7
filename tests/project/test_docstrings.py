"""Each public name has an example in its docstring, and every example in the package runs."""

import ast
import doctest
import importlib
import inspect
from pathlib import Path

import pytest

import torchqn

PACKAGE = Path(torchqn.__file__).parent
WITH_EXAMPLES = [path for path in sorted(PACKAGE.rglob("*.py")) if ">>>" in path.read_text("utf-8")]


@pytest.mark.parametrize("name", torchqn.__all__)
def test_a_public_name_has_an_example(name):
    assert ">>>" in inspect.getdoc(getattr(torchqn, name))


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_the_examples_print_what_they_show(path, tmp_path, monkeypatch):
    """doctest's own finder would skip the names that keep the module of an earlier release."""
    monkeypatch.chdir(tmp_path)
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    module = importlib.import_module(".".join(parts))
    runner = doctest.DocTestRunner()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            text = ast.get_docstring(node) or ""
            runner.run(doctest.DocTestParser().get_doctest(text, vars(module), path.name, None, 0))
    assert runner.tries
    assert not runner.failures
