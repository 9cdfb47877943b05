"""Where a stack keeps its parts."""

import json
import os
from typing import NamedTuple, Self

#: The template sets this variable on every function, to the JSON of `Names`.
IN_STACK = "WALDUR_SCIM_RESOURCES"
WEBHOOK_SECRET = "WEBHOOK_SECRET"
#: The queues' maxReceiveCount in the template.
MAX_RECEIVES = 5


class Names(NamedTuple):
    stack: str
    users_table: str
    audit_table: str
    runs_table: str
    role_queue: str
    bulk_queue: str
    role_dead_letters: str
    bulk_dead_letters: str
    cache_seconds: int
    retry_seconds: int

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls(**json.loads(text))

    @classmethod
    def from_environment(cls) -> Self:
        return cls.parse(os.environ[IN_STACK])

    @property
    def parameter_path(self) -> str:
        return f"/waldur-scim/{self.stack}"

    def secret(self, name: str) -> str:
        return f"waldur-scim/{self.stack}/{name}"

    def function(self, name: str) -> str:
        return f"{self.stack}-{name}"
