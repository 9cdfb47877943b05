"""What `watch` counts, for Prometheus. No label holds a name."""

from collections.abc import Sequence

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector

from waldur_scim.sync.results import Outcome, Result
from waldur_scim.sync.runtime import Observer

_SERVICES = {"Waldur": "waldur", "SCIM": "scim", "SCIM token": "scim_token"}
_DELAYS = (1, 2.5, 5, 7.5, 10, 15, 30, 60, 120, 300, 900, 3600)


class Metrics(Observer):
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(namespace="waldur_scim", registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"waldur_scim_{name}_total", text, labels, registry=registry)

        changes = counter("changes", "Syncs of one user, by outcome.", "outcome")
        self._changes = {outcome: changes.labels(outcome) for outcome in Outcome}
        requests = counter("requests", "Requests sent, with each try.", "service")
        self._requests = {name: requests.labels(label) for name, label in _SERVICES.items()}
        delay = Histogram(
            "waldur_scim_sync_delay_seconds",
            "From the oldest change of a batch in Waldur to its verified write.",
            buckets=_DELAYS,
            registry=registry,
        )
        self._recorders = {
            "SyncDelay": delay.observe,
            "Polls": counter("polls", "Polls that succeeded.").inc,
            "FailedRuns": counter("failed_runs", "Runs that ended with an error.").inc,
            "ForeignValuesLost": counter(
                "foreign_values_lost", "Other systems' values that vanished during our write."
            ).inc,
        }

    def metric(self, name: str, value: float) -> None:
        if record := self._recorders.get(name):
            record(value)

    def results(self, results: Sequence[Result]) -> None:
        for result in results:
            self._changes[result.outcome].inc()

    def count_request(self, service: str) -> None:
        self._requests[service].inc()
