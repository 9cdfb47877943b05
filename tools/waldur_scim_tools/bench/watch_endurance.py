"""Whether memory, open files and the state level off over a day's worth of polls. Needs Linux."""

import itertools
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from waldur_scim_tools.bench.on_stack import wait_until
from waldur_scim_tools.bench.population import Population
from waldur_scim_tools.bench.tables import head, met, row
from waldur_scim_tools.sandbox.centre import SCIM_KEY
from waldur_scim_tools.sandbox.scim_light import LightScim
from waldur_scim_tools.sandbox.server import App, Request, Response
from waldur_scim_tools.sandbox.watching import Watching, watching

_SAMPLES = 5
_POLLS_PER_CHANGE = 10
_INTERVAL = 5


class Sample(NamedTuple):
    polls: int
    changes: int
    megabytes: float
    open_files: int
    #: Of the state, in kB.
    trail: int
    rest: int


class _FastWaldur:
    """Its clock goes on by one interval with each poll, and now and then a role comes or goes."""

    def __init__(self, population: Population) -> None:
        self._world, self._polls, self._last_since = population.centre.world, 0, [""]
        self._world.now = lambda: time.time() + _INTERVAL * self._polls
        # Few, as an entry in the ledger grows once, at its first change, and that is no leak.
        names = [name for name, values in population.expected.items() if values]
        self._steps = self._leave_and_return(names[: 1 + len(names) // 200])
        self.is_changing = False

    def __call__(self, request: Request, app: App) -> Response:
        # Only the poll reads the event log here, and each from a later time.
        since = request.query.get("created_from", self._last_since)
        if self.is_changing and since != self._last_since:
            self._polls, self._last_since = self._polls + 1, since
            if self._polls % _POLLS_PER_CHANGE == 0:
                next(self._steps)
        return app(request)

    def _leave_and_return(self, names: list[str]) -> Iterator[None]:
        world = self._world
        for name in itertools.cycle(names):
            user = world.users_by_name[name].uuid
            [role] = world.active_roles(user)
            world.revoke(user, role.scope)
            yield
            world.grant(user, role.scope)
            yield


def table(size: int) -> Iterator[str]:
    title = f"`watch` with {size:,} users, and a change at every {_POLLS_PER_CHANGE}th poll"
    yield from head(title, "Polls", "Changes", "Memory", "Open files", "Audit trail", "Other state")
    population = Population(LightScim(SCIM_KEY), size)
    centre, samples = population.centre, []
    population.prepare("in step")
    centre.waldur_server.latency = centre.scim_server.latency = 0
    centre.waldur_server.intercept = waldur = _FastWaldur(population)
    # In memory where that can be had, or the time would go on waiting for the disk.
    parent = "/dev/shm" if Path("/dev/shm").is_dir() else None
    with centre.serving(), tempfile.TemporaryDirectory(dir=parent) as folder:
        state = Path(folder, "state")
        settings = population.settings_with_state(str(state))
        with watching(settings, Path(folder, "log"), "--interval", "0.001") as watch:
            wait_until(lambda: "queued 0 users" in watch.log, 0.5, patience=300)
            waldur.is_changing, first = True, watch.metric("polls_total")
            for number in range(1, _SAMPLES + 1):
                while watch.metric("polls_total") - first < number * size / _SAMPLES:
                    centre.waldur_server.requests.clear()
                    time.sleep(1)
                samples.append(now := _sample(watch, state, first))
                sizes = f"{now.trail:,} kB", f"{now.rest:,} kB"
                yield row(now.polls, now.changes, f"{now.megabytes:.0f} MB", now.open_files, *sizes)
    early, last = samples[1], samples[-1]
    is_level = (
        last.megabytes <= 1.05 * early.megabytes
        and last.open_files <= early.open_files + 5
        and last.rest <= 1.05 * early.rest
    )
    yield ""
    yield f"Target: from the second row on, only the audit trail grows. Met: {met(is_level)}."


def _sample(watch: Watching, state: Path, first_poll: float) -> Sample:
    with closing(sqlite3.connect(state, timeout=30)) as database:
        query = "SELECT name LIKE '%audit%', sum(pgsize) / 1000 FROM dbstat GROUP BY 1"
        sizes = dict(database.execute(query))
    return Sample(
        int(watch.metric("polls_total") - first_poll),
        int(sum(watch.metric("changes_total", outcome=o) for o in ("granted", "revoked"))),
        watch.metric("process_resident_memory_bytes") / 1e6,
        int(watch.metric("process_open_fds")),
        sizes[True],
        sizes[False],
    )
