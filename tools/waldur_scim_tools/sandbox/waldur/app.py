"""Routes and authenticates requests to the stand-in Waldur."""

import re
from dataclasses import replace
from email.utils import formatdate
from typing import Any

from waldur_scim_tools.sandbox.server import Request, Response, json_response
from waldur_scim_tools.sandbox.waldur import hooks, marketplace, people
from waldur_scim_tools.sandbox.waldur.listing import Listing
from waldur_scim_tools.sandbox.waldur.records import RELEASES, User
from waldur_scim_tools.sandbox.waldur.store import Store
from waldur_scim_tools.sandbox.waldur.values import Refused

_PATH = re.compile(r"/api/([a-z-]+)(?:/([^/]+))?(/?)")
# The collections whose rows have an address, and the name that their 404 uses.
_MODELS = {"users": "User", "marketplace-provider-offerings": "Offering", "hooks-web": "WebHook"}
_HTML = "text/html; charset=utf-8"
_NOT_FOUND_PAGE = b"<!doctype html>\n<title>Not Found</title>\n<h1>Not Found</h1>\n"


class WaldurApp:
    def __init__(self, world: Store, release: str = "8.0.5") -> None:
        if release not in RELEASES:
            raise ValueError(f"Unknown release {release!r}; choose from {', '.join(RELEASES)}")
        self.world = world
        self.release = release
        self.ignored_filters: set[str] = set()
        #: Rows sent so far. They, more than requests, are what a real Waldur pays for.
        self.rows_returned = 0
        self.listings: dict[str, Listing[Any]] = {
            "users": people.users(world, release),
            "user-permissions": people.roles(world, release),
            "events": people.events(world, release),
            "marketplace-resources": marketplace.resources(world, release),
            "marketplace-offering-users": marketplace.offering_users(world, release),
            "marketplace-provider-offerings": marketplace.offerings(world, release),
        }
        self._all_roles = people.roles_with_revoked(world, release)

    def __call__(self, request: Request) -> Response:
        response = self._answer(request)
        response.headers["Date"] = formatdate(int(self.world.now()), usegmt=True)
        return response

    def _answer(self, request: Request) -> Response:
        match = _PATH.fullmatch(request.path)
        collection, item, slash = match.groups() if match else ("", None, "")
        known = _MODELS if item else (*self.listings, "hooks-web", "override-settings")
        if collection not in known:
            return Response(404, _NOT_FOUND_PAGE, {"Content-Type": _HTML})
        if not slash:
            return Response(301, b"", {"Content-Type": _HTML, "Location": f"{request.path}/"})
        try:
            with self.world.lock:
                return self._route(request, collection, item)
        except Refused as refusal:
            challenge = {"WWW-Authenticate": "Token"} if refusal.status == 401 else {}
            return json_response(refusal.status, refusal.body, challenge)

    def _route(self, request: Request, collection: str, item: str | None) -> Response:
        viewer, key = self._authenticate(request)
        match "GET" if request.method == "HEAD" else request.method, collection, item:
            case "GET", "override-settings", None:
                if not viewer.staff:
                    detail = "You do not have permission to perform this action."
                    raise Refused(403, {"detail": detail})
                return json_response(200, self.world.settings)
            case "GET", "users", "me":
                return self._me(request, viewer, key)
            case "GET", _, None:
                listing = self._listing(request, collection, viewer)
                body, headers = listing.page(
                    request, viewer, self.world.version, self.ignored_filters
                )
                self.rows_returned += len(body)
                return json_response(200, body, headers)
            case "GET", _, str(uuid):
                return self._detail(request, collection, uuid, viewer)
            case "POST", "hooks-web", None:
                return hooks.create(self.world, request, viewer, self.release)
            case "PATCH", "hooks-web", str(uuid):
                hook = self._find(request, collection, uuid, viewer)
                hooks.require_editable(hook, viewer)
                hooks.update(self.world, hook, request)
                return self._detail(request, collection, uuid, viewer)
            case "DELETE", "hooks-web", str(uuid):
                hook = self._find(request, collection, uuid, viewer)
                hooks.require_editable(hook, viewer)
                hooks.delete(self.world, hook)
                return Response(204)
        raise Refused(405, {"detail": f'Method "{request.method}" not allowed.'})

    def _authenticate(self, request: Request) -> tuple[User, str]:
        scheme, _, key = request.headers.get("authorization", "").partition(" ")
        personal = key.startswith("w_") and self.release != "2024"
        if scheme.lower() != "token" and not (personal and scheme.lower() == "bearer"):
            raise Refused(401, {"detail": "Authentication credentials were not provided."})
        user = self.world.users.get(self.world.tokens.get(key, ""))
        if user is None or (key.startswith("w_") and scheme.lower() == "token"):
            raise Refused(401, {"detail": "Invalid token."})
        expiry = re.match(r"w_([0-9]+)_", key)
        if expiry and int(expiry[1]) < self.world.now():
            raise Refused(401, {"detail": "Invalid token."})
        if not user.active:
            raise Refused(401, {"detail": "User inactive or deleted."})
        return user, key

    def _listing(self, request: Request, collection: str, viewer: User) -> Listing[Any]:
        if collection == "hooks-web":
            return hooks.listing(self.world, request)
        if (
            collection == "user-permissions"
            and self.release == "8.1.3"
            and viewer.sees_everything
            and request.query.get("show_inactive", [""])[-1] == "true"
            and "show_inactive" not in self.ignored_filters
        ):
            return self._all_roles
        return self.listings[collection]

    def _find(self, request: Request, collection: str, uuid: str, viewer: User) -> Any:
        row = self._listing(request, collection, viewer).find(uuid, viewer)
        if row is None:
            raise Refused(404, {"detail": f"No {_MODELS[collection]} matches the given query."})
        return row

    def _detail(self, request: Request, collection: str, uuid: str, viewer: User) -> Response:
        row = self._find(request, collection, uuid, viewer)
        [body] = self._listing(request, collection, viewer).render([row], request, viewer)
        self.rows_returned += 1
        return json_response(200, body)

    def _me(self, request: Request, viewer: User, key: str) -> Response:
        """Unless `field=` leaves it out, the reply holds the caller's own token."""
        users = self.listings["users"]
        fields = {**users.fields(viewer), "token": lambda user: key}
        [body] = replace(users, fields=lambda viewer: fields).render([viewer], request, viewer)
        self.rows_returned += 1
        return json_response(200, body)
