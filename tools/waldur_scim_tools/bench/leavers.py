"""How soon a leaver loses access behind other work, on both hosts."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import NamedTuple

from waldur_scim.local.runtime import local_runtime
from waldur_scim.sync import operations, queries
from waldur_scim.sync.results import Outcome
from waldur_scim.sync.runtime import Runtime
from waldur_scim_tools.bench.on_stack import OnStack, wait_until
from waldur_scim_tools.bench.population import Population
from waldur_scim_tools.bench.tables import head, met, row
from waldur_scim_tools.sandbox.centre import SCIM_KEY, ssh
from waldur_scim_tools.sandbox.emulator import running_emulator
from waldur_scim_tools.sandbox.scim_light import LightScim
from waldur_scim_tools.sandbox.server import App, Request, Response
from waldur_scim_tools.sandbox.watching import watching

_PROJECT, _IMPORT = "A project that changes", "An import"
_APPROVAL = "That project's held removals, once approved"
_FAILING_USERS = 20
# Long enough for the failing users' messages to be delivered three times.
_SECONDS_OF_RETRIES = 60
_LEAVERS = 3
_MOST_LEAVERS = 200


class _Failure(NamedTuple):
    """How the SCIM service answers a failing user's PATCH, and how those users arrive."""

    status: int
    seconds_to_answer: float = 0
    seconds_between_users: float = 0
    are_joiners: bool = False


_FAILURES = {
    "leavers who get 400": _Failure(400),
    "leavers who get 500": _Failure(500),
    "leavers who get 204 and no change": _Failure(204),
    "leavers who get no reply": _Failure(504, seconds_to_answer=25),
    "leavers, half a second apart, who get 500": _Failure(500, seconds_between_users=0.5),
    "joiners who get 204 and no change": _Failure(204, are_joiners=True),
}


class _Running(NamedTuple):
    """A host that has begun its first full run."""

    runtime: Runtime
    wait_for_first_run: Callable[[], None]


Host = Callable[[Population, dict[str, str]], AbstractContextManager[_Running]]


def table(size: int) -> Iterator[str]:
    title = f"A leaver among {size:,} users: the longest removal"
    yield from head(title, "Host", "Behind", "Time", "Target", "Met")
    for name, host, target in (("`watch`", _watch, 10), ("The stack, by webhook", _stack, 3)):
        for load, seconds in _longest_removals(size, host):
            yield row(name, load, f"{seconds:.1f} s", f"{target} s", met(seconds <= target))


def _longest_removals(size: int, host: Host) -> Iterator[tuple[str, float]]:
    # Without a stack, the command that approves makes the removals itself.
    for load in (_PROJECT, _IMPORT, *([_APPROVAL] if host is _stack else [])):
        yield load, _behind_bulk_work(_Site(size, has_access=load != _IMPORT), host, load)
    for label, failure in _FAILURES.items():
        seconds = _behind_failing_users(_Site(size, has_access=True), host, failure)
        yield f"{_FAILING_USERS} {label}", seconds


class _Site:
    """A large project's members, and leavers from another project."""

    def __init__(self, size: int, *, has_access: bool) -> None:
        self.population = Population(LightScim(SCIM_KEY), 0)
        self.centre = centre = self.population.centre
        with centre.hours_ago(48):
            self._leavers = {
                name: centre.add_member(name, holds=[ssh(name)])
                for name in (f"leaver{number}" for number in range(_MOST_LEAVERS))
            }
            self.project = centre.world.add_project("Large")
            self.resource = centre.world.add_resource(self.project, centre.offering)
            names = (f"member{number}" for number in range(size))
            self.members = {name: centre.add_member(name, role=False) for name in names}
            for name, member in self.members.items():
                centre.world.grant(member, self.project)
                centre.scim.set_entitlements(name, [ssh(name)] if has_access else [])
        # So that the other work outlasts the leavers' removals.
        centre.scim_server.latency = 0.100

    def without_brake(self) -> dict[str, str]:
        return {"SCIM_BRAKE_USERS": str(len(self.centre.world.users))}

    def patched_members(self) -> set[str]:
        requests = self.centre.scim_server.requests
        return {r.path for r in requests if _is_members_patch(r)}

    def time_a_leaver(self) -> float:
        name, leaver = self._leavers.popitem()
        began = time.perf_counter()
        self.centre.world.revoke(leaver, self.centre.project)
        wait_until(lambda: not self.centre.scim.entitlements(name), patience=300)
        return time.perf_counter() - began

    def longest_removal_until(self, is_over: Callable[[], bool]) -> float:
        """Times one leaver after another, and at least one."""
        times = [self.time_a_leaver()]
        while not is_over():
            time.sleep(1)
            times.append(self.time_a_leaver())
        return max(times)


def _is_members_patch(request: Request) -> bool:
    return request.method == "PATCH" and "/member" in request.path


def _behind_bulk_work(site: _Site, host: Host, load: str) -> float:
    centre = site.centre
    settings = {} if load == _APPROVAL else site.without_brake()
    with centre.serving(), host(site.population, settings) as running:
        if load != _IMPORT:
            running.wait_for_first_run()
            centre.world.set_resource_state(site.resource, "Erred")
        if load == _APPROVAL:
            _approve_held_removals(running.runtime, len(site.members))
        wait_until(site.patched_members)
        longest = max(site.time_a_leaver() for _ in range(_LEAVERS))
        if len(site.patched_members()) == len(site.members):
            raise SystemExit("the other work ended before the leavers' removals")
    return longest


def _approve_held_removals(runtime: Runtime, count: int) -> None:
    wait_until(lambda: len(queries.held_removals(runtime)) == count, 2, patience=600)
    operations.approve(runtime, queries.held_removals(runtime)[0].run, "bench")


def _behind_failing_users(site: _Site, host: Host, failure: _Failure) -> float:
    """The longest removal from the first failing PATCH until well into the retries."""

    def fail(request: Request, app: App) -> Response:
        if not _is_members_patch(request):
            return app(request)
        time.sleep(failure.seconds_to_answer)
        return Response(failure.status)

    centre, failing = site.centre, dict(list(site.members.items())[:_FAILING_USERS])
    if failure.are_joiners:
        with centre.hours_ago(47):
            for name, member in failing.items():
                centre.world.revoke(member, site.project)
                centre.scim.set_entitlements(name, [])
    change = centre.world.grant if failure.are_joiners else centre.world.revoke
    with centre.serving(), host(site.population, site.without_brake()) as running:
        running.wait_for_first_run()
        centre.scim_server.intercept = fail
        for member in failing.values():
            time.sleep(failure.seconds_between_users)
            change(member, site.project)
        wait_until(site.patched_members)
        first = site.longest_removal_until(lambda: _have_all_failed(running.runtime))
        end = time.monotonic() + _SECONDS_OF_RETRIES
        return max(first, site.longest_removal_until(lambda: time.monotonic() > end))


def _have_all_failed(runtime: Runtime) -> bool:
    return len(queries.waiting_users(runtime, Outcome.FAILED)) >= _FAILING_USERS


@contextmanager
def _watch(population: Population, further: dict[str, str]) -> Iterator[_Running]:
    with tempfile.TemporaryDirectory() as folder:
        settings = population.settings_with_state(f"{folder}/state") | further
        with watching(settings, Path(folder, "log")), local_runtime(settings) as runtime:
            yield _Running(runtime, lambda: wait_until(lambda: queries.last_success(runtime), 0.2))


@contextmanager
def _stack(population: Population, further: dict[str, str]) -> Iterator[_Running]:
    with running_emulator():
        stack = OnStack(population, "leavers", further)
        stack.register_webhook()
        run = stack.start_full_sync()
        yield _Running(stack.runtime, lambda: stack.wait_for(run))
