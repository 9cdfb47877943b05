"""How soon access goes while the local stack is busy, and what a burst asks of Waldur."""

import time
from collections.abc import Callable, Iterator
from functools import partial

from waldur_scim_tools.bench.on_stack import OnStack, wait_until
from waldur_scim_tools.bench.population import Population
from waldur_scim_tools.bench.tables import head, met, row
from waldur_scim_tools.sandbox.centre import SCIM_KEY, Centre, ssh
from waldur_scim_tools.sandbox.emulator import running_emulator
from waldur_scim_tools.sandbox.scim_light import LightScim

_SLOW = 0.100


def bursts(size: int) -> Iterator[str]:
    columns = ("Time", "Waldur", "Rows", "SCIM", "Another revocation", "Target", "Met")
    yield from head(f"A class of {size:,}, a webhook each", "Work", *columns)
    population = Population(LightScim(SCIM_KEY), 0)
    centre, world = population.centre, population.centre.world
    centre.waldur_server.latency = _SLOW
    pupils = {f"pupil{n}": centre.add_member(f"pupil{n}", role=False) for n in range(size)}
    with centre.serving(), running_emulator():
        stack = OnStack(population, "bursts")
        others = {name: _add_holder(centre, name) for name in ("first", "second")}
        # As at any site. Until a full run has filled the ledger, each new login costs a search.
        stack.full_sync()
        stack.register_webhook()
        waits: list[float] = []

        def burst(change: Callable[[str, str], object], other: str) -> None:
            for user in pupils.values():
                change(user, centre.project)
            revoke = partial(world.revoke, others[other], centre.project)
            waits.append(_seconds_to_revoke(centre, other, revoke))
            stack.drain()

        cases = ("They join", world.grant, "first"), ("They leave", world.revoke, "second")
        for title, change, other in cases:
            cost = population.count(partial(burst, change, other))
            for name in pupils:
                if centre.scim.entitlements(name) != [ssh(name)] * (change == world.grant):
                    raise SystemExit(f"{name} is wrong after the burst")
            population.require_caps()
            yield row(
                *(title, f"{cost.seconds:.1f} s", cost.waldur, cost.rows, cost.scim),
                *(f"{waits[-1]:.1f} s", f"{2 * size:,} Waldur, 5 s"),
                met(cost.waldur <= 2 * size and waits[-1] <= 5),
            )


def during_import(size: int) -> Iterator[str]:
    title = f"A revocation during a first import of {size:,} users"
    yield from head(title, "Found by", "Time", "Target", "Met")
    population = Population(LightScim(SCIM_KEY), size)
    centre, world = population.centre, population.centre.world
    centre.scim_server.latency = _SLOW
    population.prepare("empty")
    revoked, deactivated = _add_holder(centre, "revoked"), _add_holder(centre, "deactivated")
    with centre.serving(), running_emulator():
        stack = OnStack(population, "import")
        stack.register_webhook()
        run = stack.start_full_sync()
        wait_until(lambda: any(r.method == "PATCH" for r in centre.scim_server.requests[-8:]))
        time.sleep(1)

        def deactivate_unannounced() -> None:
            world.drop_webhooks = True
            world.set_active(deactivated, False)
            stack.hourly()

        for trigger, name, change, most in (
            ("A webhook", "revoked", partial(world.revoke, revoked, centre.project), 5),
            ("The hourly run, from its start", "deactivated", deactivate_unannounced, 10),
        ):
            seconds = _seconds_to_revoke(centre, name, change)
            if not stack.bulk_jobs():
                raise SystemExit(f"the revocation took {seconds:.1f} s, and the import ended first")
            yield row(trigger, f"{seconds:.1f} s", f"{most} s", met(seconds <= most))
        stack.wait_for(run)
        population.require_right(population.expected)


def _add_holder(centre: Centre, name: str) -> str:
    with centre.hours_ago(48):
        return centre.add_member(name, holds=[ssh(name)])


def _seconds_to_revoke(centre: Centre, name: str, change: Callable[[], None]) -> float:
    started = time.perf_counter()
    change()
    wait_until(lambda: not centre.scim.entitlements(name))
    return time.perf_counter() - started
