"""`waldur-scim watch` in a process of its own, for the demo, the benchmark and the tests."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import httpx
from prometheus_client.parser import text_string_to_metric_families

from waldur_scim.errors import SyncError

COMMAND = str(Path(sys.executable).with_name("waldur-scim"))


def soon(condition: Callable[[], object], patience: float = 45) -> bool:
    give_up_at = time.monotonic() + patience
    while not condition():
        if time.monotonic() > give_up_at:
            return False
        time.sleep(0.05)
    return True


class Watching(NamedTuple):
    process: subprocess.Popen[bytes]
    log_file: Path

    @property
    def log(self) -> str:
        return self.log_file.read_text()

    def get(self, path: str) -> httpx.Response:
        [url] = re.findall(r"/metrics at (\S+)", self.log)
        return httpx.get(url + path, trust_env=False, verify=False, timeout=30)

    def metric(self, name: str, **labels: str) -> float:
        families = text_string_to_metric_families(self.get("/metrics").text)
        wanted = f"waldur_scim_{name}", labels
        [value] = [s.value for f in families for s in f.samples if (s.name, s.labels) == wanted]
        return value


@contextmanager
def watching(settings: Mapping[str, str], log_file: Path, *options: str) -> Iterator[Watching]:
    """It listens on a free port, and is killed at the end."""
    environment = {**os.environ, "WALDUR_SCIM_CONFIG": "none", "WALDUR_SCIM_STACK": "", **settings}
    # The port is read from the log.
    environment["LOG_LEVEL"] = "INFO"
    command = [COMMAND, "watch", "--listen", "127.0.0.1:0", *options]
    with log_file.open("w") as log, subprocess.Popen(command, env=environment, stderr=log) as child:
        watch = Watching(child, log_file)
        try:
            soon(lambda: "/metrics at" in watch.log or child.poll() is not None)
            if "/metrics at" not in watch.log:
                raise SyncError(f"watch did not start: {watch.log}")
            yield watch
        finally:
            child.kill()
