"""Imports each handler from what `sam build` made, with nothing else on the path."""

import re
import subprocess
import sys
from pathlib import Path

_IMPORT = """
import importlib, sys
sys.path.insert(0, sys.argv[1])
module, _, name = sys.argv[2].rpartition(".")
assert callable(getattr(importlib.import_module(module), name))
"""
_UNWANTED = ("waldur_scim_tools", "tests", "infra", "docs", "rich", "typer", "samconfig.toml")


def main(build: Path) -> None:
    template = (build / "template.yaml").read_text()
    handlers = re.findall(r"Handler: (\S+)", template)
    folders = re.findall(r"CodeUri: (\w+Function)", template)
    if not handlers:
        sys.exit(f"{build} holds no functions")
    for handler, folder in zip(handlers, folders, strict=True):
        artifact = build / folder
        stray = [name for name in _UNWANTED if (artifact / name).exists()]
        # The functions run on arm64, where this machine's compiled modules would not load.
        stray += [path.name for path in artifact.rglob("*.so")]
        if stray:
            sys.exit(f"{artifact} should not hold {', '.join(stray)}")
        # -I -S: no site-packages, no PYTHONPATH, no current directory.
        command = [sys.executable, "-I", "-S", "-B", "-c", _IMPORT, str(artifact), handler]
        subprocess.run(command, check=True)
        print(f"{handler} imports from {artifact} alone")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
