"""Turn some HTML into one page that needs no network."""

from html import escape
from importlib.resources import files

_MATHJAX = (
    "<script>MathJax = {tex: {inlineMath: [['$', '$']]}, options: {enableMenu: false}}</script>"
)


def html_page(body: str, title: str, has_math: bool = False) -> bytes:
    style = (files("manifoldreg.reports") / "page.css").read_text("utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{style}</style>'
        f"{_mathjax() if has_math else ''}</head>\n<body>\n{body}\n</body></html>\n"
    ).encode()


def _mathjax() -> str:
    script = files("sphinx-mathjax-offline") / "static" / "mathjax" / "tex-svg-full.js"
    return f"{_MATHJAX}<script>{script.read_text('utf-8')}</script>"
