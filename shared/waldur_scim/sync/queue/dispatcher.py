"""How work reaches other invocations: SQS and Lambda in a stack, a plain call without one."""

from collections.abc import Callable, Sequence
from typing import Protocol

from waldur_scim.sync.queue.jobs import Job


class Dispatcher(Protocol):
    def send(self, jobs: Sequence[Job]) -> None: ...

    def scan_for(self, run_id: str, hop: int) -> None:
        """Has an invocation start or continue a full run. `hop` counts the chain so far."""

    def recover_dead_letters(self, absorb: Callable[[Job], None]) -> None:
        """Queues well-formed role changes again, and passes jobs to `absorb`."""
