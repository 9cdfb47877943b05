"""What this Waldur has turned out to lack. A wrong guess here costs time, never correctness."""

from dataclasses import dataclass


@dataclass
class Abilities:
    #: `offering_uuid=` takes several UUIDs.
    offering_lists: bool = True
    #: The offerings that we name come in one request: by `uuid_list=`, or as there are so few.
    offerings_at_once: bool = True
    #: `username_list=` filters.
    username_lists: bool = True
    #: `modified=` takes a time, not only a date.
    modified_times: bool = True
    #: `modified=` filters users.
    modified_users: bool = True
