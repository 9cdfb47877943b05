"""The `waldur-scim` command."""

import sys


def main() -> None:
    try:
        # Imported here so that Ctrl-C during the slow imports prints no traceback.
        from waldur_scim_tools.cli.app import app

        app(prog_name="waldur-scim")
    except KeyboardInterrupt:
        sys.exit(130)
