"""The public client: one request's worth of work per method."""

from typing import Any, Self

from waldur_scim.errors import ScimError, SettingError
from waldur_scim.http import Network
from waldur_scim.scim import resources
from waldur_scim.scim.service import ScimService
from waldur_scim.settings import SETTINGS


def _parsed(setting: str, raw: str) -> Any:
    value = SETTINGS[setting].parse(raw)
    if not value and SETTINGS[setting].default is None:
        raise SettingError(f"{setting} is not set")
    return value


class ScimClient:
    """Reads and edits a SCIM user's entitlements. Failures raise `ScimError`.

    `user_id` is the username. The arguments are read like the settings of the same names.
    A write returns the server's reply, `{}` if it is empty, and is not verified; the tasks in
    `waldur_scim.tasks` are the ones that verify.
    """

    def __init__(
        self,
        api_url: str,
        api_key: str,
        *,
        base_path: str = "/scim/v2",
        auth_scheme: str = "api_key",
        user_lookup: str = "auto",
        ca_bundle: str = "",
    ) -> None:
        self._service = ScimService(
            _parsed("SCIM_API_URL", api_url),
            _parsed("SCIM_API_KEY", api_key),
            base_path=_parsed("SCIM_BASE_PATH", base_path or "/"),
            auth_scheme=_parsed("SCIM_AUTH_SCHEME", auth_scheme),
            user_lookup=_parsed("SCIM_USER_LOOKUP", user_lookup),
            use_etags=False,
            ca_bundle=_parsed("SCIM_CA_BUNDLE", ca_bundle),
            network=Network(),
        )

    def get_user(self, user_id: str) -> dict[str, Any]:
        found = self._service.lookup(user_id)
        if found is None:
            raise ScimError(f"SCIM request failed [404]: no user {user_id!r}", status=404)
        return dict(found[0])

    def add_entitlements(self, user_id: str, entitlements: list[str]) -> dict[str, Any]:
        return self._patch(user_id, resources.patch_body(add=_distinct(entitlements)))

    def remove_entitlements(self, user_id: str, entitlements: list[str]) -> dict[str, Any]:
        return self._patch(user_id, resources.patch_body(remove=_distinct(entitlements)))

    def clear_all_entitlements(self, user_id: str) -> dict[str, Any]:
        """Removes every entitlement, including those that other systems wrote."""
        return self._patch(user_id, resources.patch_body(clear=True))

    def ping(self) -> None:
        self._service.ping()

    def close(self) -> None:
        self._service.http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _patch(self, name: str, body: dict[str, Any]) -> dict[str, Any]:
        if not body["Operations"]:
            return {}
        service = self._service
        by_name = service.last_lookup == "path"
        try:
            user_id = name if by_name else self._id_of(name)
            reply = service.send_patch(user_id, body)
        except ScimError as error:
            if not (by_name and error.status == 404 and service.user_lookup == "auto"):
                raise
            reply = service.send_patch(self._id_of(name), body)
        return reply if isinstance(reply, dict) else {}

    def _id_of(self, name: str) -> str:
        return resources.identity(self.get_user(name)).id


def _distinct(entitlements: list[str]) -> list[str]:
    if isinstance(entitlements, str):
        raise TypeError("entitlements must be a list of strings, not one string")
    return list(dict.fromkeys(entitlements))
