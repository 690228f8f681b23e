"""Tables for a notebook. Whatever stands in them is text."""

from collections.abc import Iterable, Iterator
from html import escape
from typing import Any

_CELL = 'style="text-align: left; vertical-align: top; white-space: pre-wrap"'
# Jupyter typesets what stands between dollar signs, except in such elements.
_PLAIN = 'class="tex2jax_ignore mathjax_ignore"'


def table(heading: str, rows: Iterable[tuple[str, str]]) -> str:
    lines = [
        f"<tr><th {_CELL}>{escape(name)}</th><td {_CELL}><code>{escape(text)}</code></td></tr>" for name, text in rows
    ]
    return f"<div {_PLAIN}><p><b>{escape(heading)}</b></p><table>{''.join(lines)}</table></div>"


def dotted(tables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each value as text, by its dotted key."""
    for name, value in tables.items():
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{name}.")
        else:
            yield (
                prefix + name,
                ", ".join(map(str, value)) if isinstance(value, tuple) else " ".join(str(value).split()),
            )
