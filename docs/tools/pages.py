"""Hooks for MkDocs: include the files from the top of the repository, and render the maths.

Formulas become MathML when the site is built, so a browser needs no script and no network for them.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
# Each of these files is also a page of the site, under the name that follows it.
TOP_FILES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}

# What the extension `arithmatex` makes of $...$ and of $$...$$.
_INLINE_FORMULA = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL)
_DISPLAYED_FORMULA = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the top files as pages, with their links made relative to docs/."""
    for source, page in TOP_FILES.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point each link to a top file at its page."""
    for source, page in TOP_FILES.items():
        markdown = re.sub(rf"\]\((\.\./)?{source}", f"]({page}", markdown)
    return markdown


def on_page_content(content: str, **_: object) -> str:
    """Replace each formula by its MathML."""

    def inline(match: re.Match[str]) -> str:
        return convert(html.unescape(match[1]))

    def displayed(match: re.Match[str]) -> str:
        return f'<div class="formula">{convert(html.unescape(match[1]), display="block")}</div>'

    return _DISPLAYED_FORMULA.sub(displayed, _INLINE_FORMULA.sub(inline, content))
