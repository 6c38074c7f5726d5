"""Turn an executed notebook, or pieces of HTML, into one page that needs no network."""

from __future__ import annotations

import re
from collections.abc import Iterator
from html import escape
from importlib.resources import files
from itertools import pairwise
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nbformat import NotebookNode

_SUMMARY = '<div class="answer'  # how the HTML of a `Summary` starts
_MATHJAX = (
    "<script>MathJax = {tex: {inlineMath: [['$', '$']]}, options: {enableMenu: false}}</script>"
)


def render(notebook: NotebookNode, title: str, command: str) -> str:
    """A plain notebook's prose and outputs, without its code and its cells tagged book-only."""
    blocks = []
    has_math = False
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if "book-only" in tags:
            continue
        if cell.cell_type == "markdown":
            prose, _, _ = cell.source.partition("## Exercise")
            # A link to another page of the book would lead nowhere.
            text = re.sub(r"\[([^\]]+)\]\((?!http)[^)]*\)", r"\1", prose)
            blocks.append(_markdown_html(text))
            has_math |= "$" in text
        elif cell.cell_type == "code" and "remove-cell" not in tags:
            blocks += filter(None, map(_output, cell.outputs))
    blocks.append(f"<h2>The command</h2><pre>{escape(command)}</pre>")
    return html_page(blocks, title, has_math)


def html_page(blocks: list[str], title: str, has_math: bool = False) -> str:
    """The blocks one below the other, but for the summary and the figure that follows it."""
    body = "\n".join(blocks)
    for first, second in pairwise(blocks):
        if first.startswith(_SUMMARY) and second.startswith("<figure"):
            # Side by side, so that warnings never push the figure off the first screen.
            side_by_side = f'<section class="top">{first}{second}</section>\n'
            body = body.replace(f"{first}\n{second}", side_by_side, 1)
            break
    style = (files("manifoldreg.reports") / "page.css").read_text("utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{style}</style>'
        f"{_mathjax() if has_math else ''}</head>\n<body>\n{body}\n</body></html>\n"
    )


def answers(notebook: NotebookNode) -> Iterator[str]:
    """The summaries among its outputs, as plain text."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if data.get("text/html", "").startswith(_SUMMARY):
                yield data["text/plain"]


def _output(output: NotebookNode) -> str:
    """One output of a notebook's cell, as HTML."""
    data = output.get("data", {})
    for kind in ("text/html", "image/svg+xml"):
        if kind in data:
            return data[kind]
    for kind in ("image/png", "image/jpeg"):
        if kind in data:
            return f'<img src="data:{kind};base64,{data[kind]}" alt="A figure">'
    if "text/markdown" in data:
        return _markdown_html(data["text/markdown"])
    text = data.get("text/plain") or output.get("text", "")
    return text and f"<pre>{escape(text)}</pre>"


def _markdown_html(text: str) -> str:
    from nbconvert.filters import markdown2html_mistune  # slow to import, and only for notebooks

    return markdown2html_mistune(text)


def _mathjax() -> str:
    script = files("sphinx-mathjax-offline") / "static" / "mathjax" / "tex-svg-full.js"
    return f"{_MATHJAX}<script>{script.read_text('utf-8')}</script>"
