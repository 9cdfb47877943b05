"""The spec's full sync, written plainly: a GET for each user, then a remove and an add."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import httpx

from waldur_scim.scim.resources import patch_body

_BATCH_SIZE = 20


def full_sync(settings: Mapping[str, str], expected: Mapping[str, set[str]]) -> None:
    """Waldur's facts come for free, as `expected`."""
    http = httpx.Client(
        base_url=f"{settings['SCIM_API_URL']}/scim/v2/Users/",
        headers={"X-API-Key": settings["SCIM_API_KEY"], "Content-Type": "application/scim+json"},
    )

    def sync_batch(names: list[str]) -> None:
        for name in names:
            user = http.get(name).raise_for_status().json()
            values = {entry["value"] for entry in user.get("entitlements", [])}
            # Unlike the spec's, it spares other systems' values, so that both do the same work.
            held = {value for value in values if value.startswith(settings["SCIM_URN_NAMESPACE"])}
            if stale := held - expected[name]:
                http.patch(name, json=patch_body(remove=stale)).raise_for_status()
            if missing := expected[name] - held:
                http.patch(name, json=patch_body(add=missing)).raise_for_status()

    names = list(expected)
    batches = [names[start : start + _BATCH_SIZE] for start in range(0, len(names), _BATCH_SIZE)]
    with http, ThreadPoolExecutor(int(settings["SCIM_MAX_CONCURRENCY"])) as pool:
        list(pool.map(sync_batch, batches))
