"""boto3 clients, made on first use, with timeouts that fit inside an invocation."""

import functools
import threading
from typing import Any

import boto3
from botocore.config import Config

_CONFIG = Config(
    connect_timeout=2, read_timeout=5, retries={"mode": "standard", "total_max_attempts": 4}
)
# boto3's default session must not create clients from two threads at once.
_creating = threading.Lock()


@functools.cache
def client(service: str) -> Any:
    with _creating:
        return boto3.client(service, config=_CONFIG)
