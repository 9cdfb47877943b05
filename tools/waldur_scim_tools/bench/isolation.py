"""Runs what is measured in a new process, apart from the servers."""

import compileall
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

from waldur_scim_cli.bundle import project_root

_POWERTOOLS = "aws_lambda_powertools"
_EVERY_HANDLER = ["boto3", f"{_POWERTOOLS}.logging", f"{_POWERTOOLS}.utilities.parameters"]
_SYNCING = [
    *_EVERY_HANDLER,
    "httpx",
    "httpcore",
    "pynamodb.models",
    "tenacity",
    f"{_POWERTOOLS}.metrics",
]
HANDLER_LIBRARIES = {
    "sync_user": _SYNCING,
    "sync_batch": [*_SYNCING, f"{_POWERTOOLS}.utilities.batch"],
    "reconcile": _SYNCING,
    "full_sync": [*_SYNCING, f"{_POWERTOOLS}.event_handler"],
    "webhook": _EVERY_HANDLER,
}
_STARTS = 15
# httpx loads click and rich where it finds them, and the artifact has neither.
_IMPORT_TIMER = """
import sys, time
sys.modules["click"] = sys.modules["rich"] = None
started = time.perf_counter()
import {libraries}
libraries = time.perf_counter() - started
import functions.{handler}
print(time.perf_counter() - started, libraries)
"""


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def _timed(settings: Mapping[str, str], work: Callable[..., object], arguments: Any) -> Usage:
    os.environ.update(settings)
    started = time.perf_counter()
    work(*arguments)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Usage(seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))


def apart(settings: Mapping[str, str], work: Callable[..., object], *arguments: object) -> Usage:
    # A child of this process would inherit its peak memory; a child of the fork server does not.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_timed, settings, work, arguments).result()


def cold_start(handler: str) -> tuple[float, float]:
    """Seconds to import the handler, and its libraries' part of that, in the median start.

    Both come from one process, because the noise between starts would drown the difference.
    """
    # The artifact ships with bytecode, as pip leaves the libraries.
    for folder in ("functions", "shared"):
        compileall.compile_dir(project_root() / folder, quiet=1)
    code = _IMPORT_TIMER.format(libraries=", ".join(HANDLER_LIBRARIES[handler]), handler=handler)

    def start() -> tuple[float, float]:
        output = subprocess.check_output([sys.executable, "-c", code], cwd=project_root())
        whole, libraries = map(float, output.split())
        return whole, libraries

    starts = sorted((start() for _ in range(_STARTS)), key=lambda times: times[0] / times[1])
    return starts[_STARTS // 2]
