"""What one piece of work may ask of a service: how many requests at once, and for how long."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from waldur_scim.http.pace import Pace
from waldur_scim.http.retrying import Pause


@dataclass
class RequestLimits:
    concurrency: int = 8
    deadline: float = math.inf
    pause: Pause = field(default_factory=Pause)
    on_pause: Callable[[Pause], None] = lambda pause: None
    #: Seconds after which a failing request is not tried again. One try times out after twice
    #: this, unless the operator has raised the timeout.
    patience: float = math.inf
    #: The work can go on without the service, so nothing is waited for beyond `patience`.
    dispensable: bool = False
    slots: threading.Semaphore = field(init=False)
    #: Held by the one request that finds out whether the service is back after a pause.
    first_after_pause: threading.Lock = field(init=False, default_factory=threading.Lock)
    pace: Pace = field(init=False, default_factory=Pace)

    def __post_init__(self) -> None:
        self.slots = threading.Semaphore(self.concurrency)
