"""Telling whether lehr runs in a notebook, and HTML for display there. All text is escaped."""

import sys
from collections.abc import Iterable, Sequence
from html import escape


def is_interactive() -> bool:
    """Whether the user types Python, in Jupyter or IPython, and so has no shell at hand."""
    return "IPython" in sys.modules and sys.modules["IPython"].get_ipython() is not None


def is_notebook() -> bool:
    """Whether output goes to a Jupyter front end, which can show HTML and update it."""
    return is_interactive() and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def html_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], label_columns: int | None = None
) -> str:
    """The first `label_columns`, by default all, are aligned left, and the numbers after right."""

    def line(tag: str, texts: Sequence[str]) -> str:
        cells = []
        for position, text in enumerate(texts):
            side = "left" if label_columns is None or position < label_columns else "right"
            cells.append(f'<{tag} style="text-align: {side}">{escape(text)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', headings)}</thead><tbody>{body}</tbody></table>"


def html_heading(text: str) -> str:
    return f"<p><strong>{escape(text)}</strong></p>"


def html_paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def html_list(sentences: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(sentence)}</li>' for sentence in sentences)}</ul>"


def html_output(parts: Iterable[str]) -> str:
    """One output of a cell. Its classes keep MathJax from reading a user's $ as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
