"""Turn a chapter into a plain notebook, which reads well in any Jupyter and is safe to change.

The book's own markup becomes Markdown, the solutions are folded, and our assertions are left out:
they check our text against our settings, and would stop a reader who tries others.
"""

import re
from copy import deepcopy
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from pybtex.database import parse_file
from pybtex.richtext import Text

# The kind, the title, the lines of options, and the body.
_DIRECTIVE = re.compile(r"^:::\{(?:prf:)?([\w-]+)\} ?(.*)\n((?::\w+:.*\n)*)((?s:.*?))^:::$", re.M)
_STATEMENT = re.compile(r":::\{prf:(\w+)\} (.+)\n# :label: (\S+)")
_FOLD = "<details>\n<summary>{}</summary>\n\n"
_UNFOLD = "\n\n</details>"


class PlainNotebooks:
    """Converts the chapters of the book at `root`, whose citations and statements it knows."""

    def __init__(self, root: Path) -> None:
        self.works = parse_file(root / "book" / "references.bib", encoding="utf-8").entries
        self.links = {}
        for script in root.glob("notebooks/[!.]*.py"):  # macOS adds hidden files, like ._NAME.py
            for kind, title, label in _STATEMENT.findall(script.read_text("utf-8")):
                self.links[label] = f"[the {kind} “{title}”]({script.stem}.ipynb)"

    def convert(self, chapter: NotebookNode) -> NotebookNode:
        cells: list[NotebookNode] = []
        for cell in deepcopy(chapter.cells):
            is_removed = "remove-cell" in cell.metadata.get("tags", [])
            if is_removed and re.search(r"\bassert", cell.source):
                continue
            if cell.cell_type == "markdown":
                cell.source = self._markdown(cell.source)
            # A fold cannot span cells, so a solution's code and prose join the cell that opens it.
            if cells and _ends_in_fold(cells[-1].source):
                is_code = cell.cell_type == "code"
                text = f"```python\n{cell.source}\n```" if is_code else cell.source
                cells[-1].source += f"\n\n{text}"
            else:
                cells.append(cell)
        return nbformat.v4.new_notebook(cells=cells, metadata=chapter.metadata | {"plain": True})

    def _markdown(self, text: str) -> str:
        text = _DIRECTIVE.sub(_directive, text)
        text = re.sub(r"\{cite:([pt])\}`(.+?)`", self._citation, text)
        text = re.sub(r"\{prf:ref\}`(.+?)`", lambda role: self.links.get(role[1], role[1]), text)
        # Any other role keeps only its text, without the <target> that it may have.
        text = re.sub(r"\{[\w:]+\}`([^`]*?)(?: <[^`]+>)?`", r"\1", text)
        return re.sub(r"(?m)^\([\w-]+\)=\n", "", text)  # the target of such a reference

    def _citation(self, role: re.Match[str]) -> str:
        """As in (Golub et al., 1979) or, within a sentence, Golub et al. (1979)."""
        style, key = role.groups()
        if key not in self.works:  # a reader's own
            return key
        work = self.works[key]
        names = [Text.from_latex(" ".join(one.last_names)) for one in work.persons["author"]]
        authors = " and ".join(map(str, names))
        if len(names) > 2 or authors.endswith("others"):
            authors = f"{names[0]} et al."
        year = work.fields["year"]
        return f"({authors}, {year})" if style == "p" else f"{authors} ({year})"


def _directive(block: re.Match[str]) -> str:
    kind, title, options, body = block.groups()
    body = body.strip()
    if kind == "solution-start":
        return _FOLD.format("Solution").strip()
    if kind == "solution-end":
        return _UNFOLD.strip()
    if kind == "solution":
        return _FOLD.format("Solution") + body + _UNFOLD
    if "dropdown" in options:
        return _FOLD.format(title) + body + _UNFOLD
    heading = f"{kind.capitalize()}: {title}" if title else kind.capitalize()
    return f"**{heading}.**\n\n{body}"


def _ends_in_fold(text: str) -> bool:
    return text.count("<details>") > text.count("</details>")
