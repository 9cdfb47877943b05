"""Checks what the sync has recorded: halts, dead letters, holds and runs."""

from collections.abc import Iterator

from waldur_scim.aws import queues
from waldur_scim.sync import queries
from waldur_scim_tools.cli.checks.check import FAIL, OK, SKIP, WARN, Check
from waldur_scim_tools.cli.context import Context
from waldur_scim_tools.cli.terminal import count

_OVERDUE_SECONDS = 3 * 3600


def check_state(context: Context, enabled: bool) -> Iterator[Check]:
    names, runtime = context.stack.names, context.runtime
    health = queries.health(runtime)
    if health.halted:
        fix = "restore the values, repair the SCIM service, then run `waldur-scim resume`"
        yield Check("writing", FAIL, f"halted: {health.halted}", fix)
    if dead := queues.depth(names.role_dead_letters) + queues.depth(names.bulk_dead_letters):
        fix = "fix what `waldur-scim status` shows as failing, then run `waldur-scim redrive`"
        yield Check("dead letters", FAIL, count(dead, "message"), fix)
    else:
        yield Check("dead letters", OK, "none")
    if waiting := queries.held_removals(runtime):
        detail = (
            f"{count(len(waiting), 'user')} in run {', '.join(sorted({h.run for h in waiting}))}"
        )
        yield Check("held removals", FAIL, detail, "review them with `waldur-scim held`")
    else:
        yield Check("held removals", OK, "none")
    if health.reconciled_at is None:
        fix = "run `waldur-scim sync --all`" if enabled else ""
        yield Check("reconciler", WARN if enabled else SKIP, "no run has succeeded yet", fix)
        return
    age = runtime.clock.now() - health.reconciled_at
    detail = f"last success {count(int(age // 60), 'minute')} ago"
    if enabled and age > _OVERDUE_SECONDS:
        yield Check("reconciler", FAIL, detail, "read the runs' errors in `waldur-scim status`")
    else:
        yield Check("reconciler", OK, detail)
