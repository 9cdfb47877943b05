"""When a run takes access from so many users that a person must look first."""

from typing import NamedTuple


class Brake(NamedTuple):
    users: int
    percent: int

    def may_engage(self, losing: int) -> bool:
        """False where the number of entitled users cannot matter."""
        return losing > self.users

    def engages(self, losing: int, entitled: int) -> bool:
        return self.may_engage(losing) and losing * 100 > entitled * self.percent
