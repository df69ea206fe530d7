"""Gives the package its description, which is the README with links that work outside the checkout.

The rest of the metadata is in setup.cfg.
"""

import os
import re
from pathlib import Path

from setuptools import setup

_RELATIVE_LINK = re.compile(r"(?P<picture>!?)\[(?P<text>[^\]]*)\]\((?!https?:)(?P<path>[^)]+)\)")


def description(readme: str, files_url: str | None) -> str:
    """Return the README with no relative link, since a package's page cannot follow one.

    Args:
        readme: Its text.
        files_url: The address under which the repository's files can be browsed, such as
            https://github.com/OWNER/torchqn/blob/COMMIT. Without it, a link becomes the name of its
            file, and a picture its caption.
    """

    def replace(link: re.Match[str]) -> str:
        if not files_url:
            return f"{link['text']} (`{link['path'].partition('#')[0]}`)"
        query = "?raw=true" if link["picture"] else ""
        return f"{link['picture']}[{link['text']}]({files_url}/{link['path']}{query})"

    return _RELATIVE_LINK.sub(replace, readme)


if __name__ == "__main__":
    readme = Path(__file__).with_name("README.md").read_text(encoding="utf-8")
    setup(long_description=description(readme, os.environ.get("TORCHQN_FILES_URL")))
