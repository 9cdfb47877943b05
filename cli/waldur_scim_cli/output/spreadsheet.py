"""`--csv`: tables that a spreadsheet opens without reading anything into users' text."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

from waldur_scim.errors import printable

AsCsv = Annotated[bool, typer.Option("--csv", help="Print the rows as CSV, for a spreadsheet.")]
Cell = str | bool | None

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
# A formula, in ASCII or full-width signs; a number, date or time; a truth value.
_NOT_READ_AS_TEXT = re.compile(
    r"\s*(?:['=+\-@\uff1d\uff0b\uff0d\uff20].*"
    r"|[$(.]?\d[\d\s.,:/%)-]*(?:e[+-]?\d+|[ap]m)?"
    rf"|{_MONTH}[\s./-]?\d[\d\s,./-]*|\d{{1,2}}[\s./-]?{_MONTH}[\d\s./-]*"
    r"|true|false)",
    re.I,
)


def check_one_format(as_json: bool, as_csv: bool) -> None:
    if as_json and as_csv:
        raise typer.BadParameter("give --json or --csv, not both")


def print_csv(header: Sequence[str], rows: Iterable[Iterable[Cell]]) -> None:
    """UTF-8 whatever the locale, with the byte-order mark that Excel needs to see that."""
    sys.stdout.flush()
    out = io.TextIOWrapper(sys.stdout.buffer, "utf-8", newline="")
    out.write("\ufeff" + ",".join(header) + "\r\n")
    # Quoted, so that a spreadsheet that also splits at semicolons finds no formula after one.
    csv.writer(out, quoting=csv.QUOTE_ALL).writerows(map(_as_text, row) for row in rows)
    out.detach()


def _as_text(cell: Cell) -> str:
    if isinstance(cell, bool):
        return str(cell).lower()
    text = printable(cell or "")
    return f"'{text}" if _NOT_READ_AS_TEXT.fullmatch(text) else text
