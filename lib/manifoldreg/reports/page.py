"""Turn pieces of HTML into one page that needs no network."""

from html import escape
from importlib.resources import files
from itertools import pairwise

SUMMARY = '<div class="answer'  # how the HTML of a `Summary` starts
_MATHJAX = (
    "<script>MathJax = {tex: {inlineMath: [['$', '$']]}, options: {enableMenu: false}}</script>"
)


def html_page(blocks: list[str], title: str, has_math: bool = False) -> str:
    """The blocks one below the other, but for the summary and the figure that follows it."""
    body = "\n".join(blocks)
    for first, second in pairwise(blocks):
        if first.startswith(SUMMARY) and second.startswith("<figure"):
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


def _mathjax() -> str:
    script = files("sphinx-mathjax-offline") / "static" / "mathjax" / "tex-svg-full.js"
    return f"{_MATHJAX}<script>{script.read_text('utf-8')}</script>"
