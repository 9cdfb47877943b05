"""Checks what the sync has recorded: halts, dead letters, access that remains, and runs."""

from collections.abc import Iterator

from waldur_scim.sync import queries
from waldur_scim.sync.runtime import Runtime
from waldur_scim_cli.checks.check import FAIL, OK, SKIP, WARN, Check
from waldur_scim_cli.context import Context
from waldur_scim_cli.output.leftovers import some_of
from waldur_scim_cli.output.terminal import count

_OVERDUE_SECONDS = 3 * 3600
_EXPLAIN = "`waldur-scim explain USER` shows what is held, and what to run"


def check_state(context: Context, enabled: bool) -> Iterator[Check]:
    runtime = context.runtime
    if not runtime.remembers:
        detail = "there is none, so deleted users, holds, halts and changes are forgotten"
        yield Check("state file", WARN, detail, "name a writable file in WALDUR_SCIM_STATE")
        return
    if context.stack_name:
        yield _dead_letters(context.stack.dead_letters())
    else:
        yield Check("state file", OK, str(runtime.state_file))
    health = queries.health(runtime)
    if health.halted:
        fix = "restore the values, repair the SCIM service, then run `waldur-scim resume`"
        yield Check("writing", FAIL, f"halted: {health.halted}", fix)
    yield from _users(runtime, health)
    yield _holds(runtime)
    yield from _orphans(runtime)
    yield _reconciler(context, health, enabled)


def _dead_letters(dead: int) -> Check:
    if dead:
        fix = "fix what `waldur-scim status` shows as failing, then run `waldur-scim redrive`"
        return Check("dead letters", FAIL, count(dead, "message"), fix)
    return Check("dead letters", OK, "none")


def _users(runtime: Runtime, health: queries.Health) -> Iterator[Check]:
    if left := queries.unremoved(runtime):
        name = min(left)
        detail = f"{count(len(left), 'user')} may keep access ({some_of(left)}). "
        yield Check("removals", FAIL, f"{detail}{name}: {left[name]}", _EXPLAIN)
    else:
        yield Check("removals", OK, "none is known to have failed")
    if others := health.failing.keys() - left.keys():
        detail = f"failing for {count(len(others), 'user')} ({some_of(others)})"
        yield Check("grants", WARN, detail, _EXPLAIN)


def _holds(runtime: Runtime) -> Check:
    if waiting := queries.held_removals(runtime):
        runs = ", ".join(sorted({hold.run for hold in waiting}))
        detail = f"{count(len(waiting), 'user')} in run {runs}"
        return Check("held removals", FAIL, detail, "review them with `waldur-scim held`")
    if discarded := queries.discarded_removals(runtime):
        detail = f"discarded for {count(len(discarded), 'user')}, whose access therefore stays"
        return Check("held removals", WARN, detail, "correct Waldur, or sync --all and approve")
    return Check("held removals", OK, "none")


def _orphans(runtime: Runtime) -> Iterator[Check]:
    found = queries.orphans(runtime)
    if found is None:
        yield Check("orphans", SKIP, "no recent full run; `waldur-scim plan --all` looks for them")
        return
    if found.number:
        detail = (
            f"SSH values on {count(found.number, 'SCIM user')} unknown to Waldur "
            f"({some_of(found.names, found.number)}), as of run {found.run}"
        )
        fix = "if they have left, run `waldur-scim sync --all --remove-orphans`"
        yield Check("orphans", WARN, detail, fix)
    if found.unseen:
        detail = f"run {found.run} could not look for them on every SCIM user"
        yield Check("orphans", WARN, detail, "let SCIM_API_KEY list users with their entitlements")
    elif not found.number:
        yield Check("orphans", OK, f"none, as of run {found.run}")


def _reconciler(context: Context, health: queries.Health, enabled: bool) -> Check:
    if health.reconciled_at is None:
        fix = "run `waldur-scim sync --all`" if enabled else ""
        return Check("reconciler", WARN if enabled else SKIP, "no run has succeeded yet", fix)
    age = context.runtime.clock.now() - health.reconciled_at
    detail = f"last success {count(int(age // 60), 'minute')} ago"
    if not enabled or age <= _OVERDUE_SECONDS:
        return Check("reconciler", OK, detail)
    if context.stack_name:
        return Check("reconciler", FAIL, detail, "read the runs' errors in `waldur-scim status`")
    # Without a stack, how often it runs is the operator's choice.
    return Check("reconciler", WARN, detail, "run `waldur-scim sync --recent` every hour")
