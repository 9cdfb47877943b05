"""When so many users would lose access that a person must look first."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

#: For how long a removal made without a run still counts, in seconds.
METER_WINDOW = 3600
# Those users are remembered by name, so there is a limit however high the threshold is set.
_METER_CEILING = 1000


class Losses(NamedTuple):
    """What a run would take away, beside what the brake has met before."""

    #: The values that each user would lose.
    removals: Mapping[str, Collection[str]]
    #: How many users hold any of our values.
    entitled: int
    #: For each user whom the brake has stopped before, the removals that a person has approved.
    stopped_before: Mapping[str, Collection[str]]
    #: Those whom resource events have just locked out. They are part of the same loss.
    lately_revoked: Collection[str] = ()
    #: An earlier run engaged the brake and died before it had held everybody.
    interrupted: bool = False

    @property
    def newly_losing(self) -> set[str]:
        """Users stopped before do not count again, or one open hold would delay every leaver."""
        return self.removals.keys() - self.stopped_before.keys()


class Brake(NamedTuple):
    users: int
    percent: int

    @property
    def resource_revocations_per_hour(self) -> int:
        """A faulty backend can turn every resource bad, one event at a time.

        So only this many users lose access at once through such events. The hourly run sees the
        rest together.
        """
        return min(self.users, _METER_CEILING)

    def may_engage(self, losses: Losses) -> bool:
        """False where the number of entitled users cannot matter."""
        losing = losses.newly_losing
        return bool(losing) and len({*losing, *losses.lately_revoked}) > self.users

    def engages(self, losing: int, entitled: int) -> bool:
        return losing > self.users and losing * 100 > entitled * self.percent

    def to_hold(self, losses: Losses) -> set[str]:
        """Users whose removals must wait. Once stopped, a removal passes only by approval."""
        losing = losses.newly_losing
        lately = len(set(losses.lately_revoked) - losing)
        engaged = self.engages(len(losing) + lately, losses.entitled + lately)
        unapproved = {
            user
            for user, approved in losses.stopped_before.items()
            if not set(losses.removals.get(user, ())) <= set(approved)
        }
        return unapproved | (losing if engaged or losses.interrupted else set())
