"""Runs what is measured in a new process, apart from the servers."""

import compileall
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

from waldur_scim_tools.sandbox.emulator import project_root

_POWERTOOLS = "aws_lambda_powertools"
_EVERY_HANDLER = ["boto3", f"{_POWERTOOLS}.logging", f"{_POWERTOOLS}.utilities.parameters"]
_SYNCING = [*_EVERY_HANDLER, "httpx", "pynamodb.models", "tenacity", f"{_POWERTOOLS}.metrics"]
HANDLER_LIBRARIES = {
    "sync_user": _SYNCING,
    "sync_batch": [*_SYNCING, f"{_POWERTOOLS}.utilities.batch"],
    "reconcile": _SYNCING,
    "full_sync": [*_SYNCING, f"{_POWERTOOLS}.event_handler"],
    "webhook": _EVERY_HANDLER,
}
_STARTS = 31
# httpx loads click and rich where it finds them, and the artifact has neither.
_IMPORT_TIMER = """
import sys, time
sys.modules["click"] = sys.modules["rich"] = None
started = time.perf_counter()
import {}
print(time.perf_counter() - started)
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
    """Median seconds to import the handler, and to import only the libraries that it needs."""

    def import_time(modules: list[str]) -> float:
        command = [sys.executable, "-c", _IMPORT_TIMER.format(", ".join(modules))]
        return float(subprocess.check_output(command, cwd=project_root()))

    # The artifact ships with bytecode, as pip leaves the libraries.
    for folder in ("functions", "shared"):
        compileall.compile_dir(project_root() / folder, quiet=1)
    both = [[f"functions.{handler}"], HANDLER_LIBRARIES[handler]]
    ours, theirs = zip(*(map(import_time, both) for _ in range(_STARTS)), strict=True)
    return statistics.median(ours), statistics.median(theirs)
