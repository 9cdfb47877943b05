"""boto3 clients, made on first use, with timeouts that fit inside an invocation."""

import functools
import os
import threading
from typing import Any

import boto3
from botocore.config import Config

QUICK = Config(
    connect_timeout=2, read_timeout=5, retries={"mode": "standard", "total_max_attempts": 4}
)
# A session must not create clients from two threads at once.
_creating = threading.Lock()


@functools.cache
def _session() -> boto3.Session:
    """The only one, because each session asks an MFA profile for a code of its own."""
    # The AWS CLI honours AWS_REGION, and boto3 does not.
    region = os.environ.get("AWS_DEFAULT_REGION") or os.environ.get("AWS_REGION") or None
    return boto3.Session(region_name=region)


@functools.cache
def client(service: str, config: Config = QUICK) -> Any:
    with _creating:
        return _session().client(service, config=config)
