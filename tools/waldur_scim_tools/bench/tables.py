"""Markdown tables, a line at a time."""

from collections.abc import Iterator


def row(*cells: object) -> str:
    return "| " + " | ".join(f"{c:,}" if isinstance(c, int) else str(c) for c in cells) + " |"


def head(title: str, *columns: str) -> Iterator[str]:
    yield from (f"### {title}", "", row(*columns), row(*["---"] * len(columns)))


def met(condition: bool) -> str:
    return "yes" if condition else "NO"
