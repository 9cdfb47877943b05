"""Runs the installed `waldur-scim` as an operator does."""

import json
import os
import subprocess
import sys
from pathlib import Path

COMMAND = str(Path(sys.executable).with_name("waldur-scim"))


def run(*arguments, code=0, stdin="", **environment):
    done = subprocess.run(
        [COMMAND, *arguments],
        input=stdin,
        capture_output=True,
        text=True,
        env=os.environ | environment,
        timeout=120,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    assert "\x1b" not in done.stdout + done.stderr
    return done


def data(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)
