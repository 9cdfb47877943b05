"""Prints the benchmark as Markdown tables. Its longest section, `leavers`, takes 35 minutes."""

import argparse
import logging
import os

from waldur_scim_tools.bench import sections
from waldur_scim_tools.bench.isolation import apart
from waldur_scim_tools.sandbox.emulator import aim_at_emulator


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench", description=__doc__)
    parser.add_argument(
        "--users", type=int, default=10_000, help="every size follows it; default: %(default)s"
    )
    parser.add_argument(
        "--only", choices=sections.ALL, action="append", help="one section; repeatable"
    )
    options = parser.parse_args()
    aim_at_emulator()
    # This machine may be a real site.
    os.environ["WALDUR_SCIM_CONFIG"] = "none"
    logging.disable(logging.WARNING)
    apart({}, int)  # Starts the fork server while this process is still small.
    bench = sections.Bench(options.users)
    for name in options.only or sections.ALL:
        for row in getattr(bench, name)():
            print(row, flush=True)
        print()


if __name__ == "__main__":
    main()
