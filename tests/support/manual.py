"""The code blocks of the docs."""

import re

from tests.support.processes import ROOT

PAGES = [ROOT / "README.md", ROOT / "SECURITY.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, *names):
    pages = [ROOT / "docs" / name for name in names] or PAGES
    return [block for page in pages for block in re.findall(rf"(?ms)^```{language}\n(.*?)^```$", page.read_text())]
