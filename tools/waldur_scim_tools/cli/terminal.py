"""Data on stdout; logs, progress and errors on stderr. Text from outside stays text."""

import json
import logging
import os
import sys
import threading
from collections.abc import Sequence
from typing import Any

import rich.progress
from rich.console import Console
from rich.padding import Padding
from rich.text import Text

from waldur_scim.parallel import Progress
from waldur_scim.sync.results import Result
from waldur_scim.sync.runtime import Observer
from waldur_scim.text import printable

Json = dict[str, Any]
Part = str | tuple[str, str]


def _text(parts: Sequence[Part]) -> Text:
    styled = [(part, "") if isinstance(part, str) else part for part in parts]
    return Text.assemble(*((printable(text), style) for text, style in styled))


def line(*parts: Part) -> None:
    """Never broken, so that a value or a command can be copied and searched for."""
    Console(highlight=False).print(_text(parts), soft_wrap=True)


def prose(label: Part, *parts: Part) -> None:
    """On a terminal, wrapped under its own first word."""
    console, head = Console(highlight=False), _text([label])
    if not console.is_terminal:
        line(label, *parts)
        return
    first, *rest = _text(parts).wrap(console, max(20, console.width - head.cell_len))
    first.rstrip()
    console.print(head + first)
    for text in rest:
        text.rstrip()
        console.print(Padding.indent(text, head.cell_len))


def complain(message: str) -> None:
    console = Console(stderr=True, highlight=False)
    console.print(_text([("Error: ", "bold red"), message]), soft_wrap=not console.is_terminal)


def print_json(data: object) -> None:
    print(json.dumps(data, indent=2))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


class _LogFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = ((key, getattr(record, key, None)) for key in ("user", "run", "trigger"))
        context = "".join(f" {key}={value}" for key, value in fields if value)
        text = printable(f"{record.levelname} {record.getMessage()}{context}")
        return f"{text}\n{self.formatException(record.exc_info)}" if record.exc_info else text


def start_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_LogFormat())
    if sys.stderr.isatty() and "LOG_LEVEL" not in os.environ:
        # A person is watching, and the report says all that the log would, bar tracebacks.
        handler.addFilter(lambda record: bool(record.exc_info))
    logging.getLogger("waldur_scim").handlers = [handler]


class Watcher(Observer):
    """Collects the workers' results, and shows progress bars on a terminal until `stop`."""

    def __init__(self) -> None:
        self.seen: list[Result] = []
        console = Console(stderr=True)
        self._bars = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}"),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        self._visible = sys.stderr.isatty()
        self._tasks: dict[str, rich.progress.TaskID] = {}
        self._lock = threading.Lock()

    def results(self, results: Sequence[Result]) -> None:
        self.seen += results

    def progress(self, label: str) -> Progress:
        def advance(done: int, total: int) -> None:
            if not self._visible:
                return
            with self._lock:
                if label not in self._tasks:
                    self._bars.start()
                    self._tasks[label] = self._bars.add_task(label)
            self._bars.update(self._tasks[label], completed=done, total=total or None)

        return advance

    def stop(self) -> None:
        if self._tasks:
            self._bars.stop()
