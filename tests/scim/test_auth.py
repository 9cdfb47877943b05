"""Basic and OAuth 2, throttling by 403, and timeouts."""

import base64
import logging
import math
import socket
from urllib.parse import parse_qs, unquote

import pytest

from tests.support.faulty_scim import answering, is_patch, methods
from tests.support.harness import SkippingClock
from tests.support.scim_service import scim_service
from waldur_scim import ScimClient, ScimError, SyncError
from waldur_scim.http.limits import RequestLimits
from waldur_scim_tools.sandbox.centre import ssh
from waldur_scim_tools.sandbox.server import Response, Server, json_response

PAIR = "sync:hunter2:+/"
ENCODED = base64.b64encode(PAIR.encode()).decode()


class TokenService:
    """Each token that it issues becomes the SCIM service's only key."""

    def __init__(self, scim):
        self.scim, self.issued, self.lifetime, self.in_form = scim, 0, 3600, False

    def __call__(self, request):
        form = {name: value for name, [value] in parse_qs(request.body.decode()).items()}
        sent = unquote(base64.b64decode(request.headers.get("authorization", "")[6:]).decode())
        if self.in_form:
            sent = f"{form.get('client_id')}:{form.get('client_secret')}"
        if (sent, form["grant_type"]) != (PAIR, "client_credentials"):
            return json_response(401, {"error": "invalid_client", "error_description": sent})
        if form.get("scope") not in (None, "read write"):
            return json_response(400, {"error": "invalid_scope"})
        self.issued += 1
        self.scim.api_key = f"t0ken/{self.issued}"
        return json_response(200, {"access_token": self.scim.api_key, "expires_in": self.lifetime})


@pytest.fixture
def tokens(centre, monkeypatch):
    centre.scim.add_user("ada")
    with Server(TokenService(centre.scim)) as server:
        monkeypatch.setenv("SCIM_AUTH_SCHEME", "OAuth2")
        monkeypatch.setenv("SCIM_API_KEY", PAIR)
        monkeypatch.setenv("SCIM_TOKEN_URL", f"{server.url}/o/token/")
        yield server


def test_basic_is_sent_and_never_quoted(centre):
    centre.scim_server.intercept = lambda request, app: Response(
        400, f"{request.headers['authorization']} {PAIR} {PAIR[5:]}".encode()
    )
    with (
        ScimClient(centre.scim_server.url, PAIR, auth_scheme="basic") as client,
        pytest.raises(ScimError) as caught,
    ):
        client.ping()
    assert centre.scim_server.requests[0].headers["authorization"] == f"Basic {ENCODED}"
    assert str(caught.value).endswith("Basic [secret] [secret] [secret]")


@pytest.mark.parametrize(("lifetime", "still_good"), [(3600, 3500), ("30", 10)])
def test_a_token_is_renewed_before_it_expires(centre, tokens, lifetime, still_good):
    tokens.app.lifetime, clock = lifetime, SkippingClock()
    scim, issued = scim_service(clock, SCIM_TOKEN_SCOPE="read, write"), []
    for clock.offset in 0, still_good, int(lifetime) - 5:
        assert scim.find("ada")
        issued.append(tokens.app.issued)
    assert issued == [1, 1, 2] and len(centre.scim_server.requests) == 3
    assert {request.path for request in tokens.requests} == {"/o/token/"}


@pytest.mark.parametrize("in_form", [False, True])
def test_a_token_is_renewed_after_a_401(centre, tokens, in_form):
    tokens.app.lifetime, tokens.app.in_form = None, in_form
    url = centre.scim_server.url
    with ScimClient(url, PAIR, auth_scheme="oauth2", token_url=tokens.url) as client:
        client.get_user("ada")
        centre.scim.api_key = "revoked"
        client.add_entitlements("ada", [ssh("ada")])
        assert (tokens.app.issued, centre.scim.entitlements("ada")) == (2, [ssh("ada")])

        centre.scim_server.intercept = answering(401)
        with pytest.raises(ScimError, match="SCIM_API_KEY and SCIM_TOKEN_SCOPE"):
            client.ping()
        assert tokens.app.issued == 3


def test_a_token_is_never_logged_or_quoted(centre, tokens, caplog):
    caplog.set_level(logging.DEBUG, "waldur_scim")
    centre.scim_server.intercept = lambda request, app: Response(
        418, request.headers["authorization"].replace("/", "%2F").encode()
    )
    with pytest.raises(ScimError, match=r"Bearer \[secret\]") as caught:
        scim_service().find("ada")
    assert "POST" in caplog.text
    assert not any(word in f"{caplog.text}{caught.value}" for word in ("t0ken", "hunter2"))


@pytest.mark.parametrize(
    ("settings", "reply", "named"),
    [
        ({"SCIM_API_KEY": "sync:hunter3"}, None, "SCIM_API_KEY"),
        ({"SCIM_API_KEY": "hunter3"}, None, "SCIM_API_KEY"),
        ({"SCIM_TOKEN_SCOPE": "admin"}, None, "SCIM_TOKEN_SCOPE"),
        ({"SCIM_TOKEN_URL": ""}, None, "SCIM_TOKEN_URL"),
        ({}, 404, "SCIM_TOKEN_URL"),
        ({}, 302, "SCIM_TOKEN_URL"),
        ({}, 503, "SCIM_TOKEN_URL"),
        ({}, json_response(200, {"access_token": "hunter\n3"}), "SCIM_TOKEN_URL"),
    ],
)
def test_no_token_stops_the_run_and_names_the_setting(centre, tokens, settings, reply, named):
    tokens.intercept = reply and answering(reply)
    with pytest.raises(SyncError, match=named) as caught:
        scim_service(**settings).find("ada")
    assert caught.value.stops_run and "hunter" not in str(caught.value)
    assert centre.scim_server.requests == []


def test_a_403_with_retry_after_is_waited_out(centre, sync):
    throttled = Response(403, headers={"Retry-After": "7"})
    centre.scim_server.intercept = answering(throttled, is_patch, times=2)
    assert sync.user(centre.add_member("ada")).outcome == "granted"
    assert methods(centre.scim_server).count("PATCH") == 3
    assert 13 < sum(sync.clock.slept) < 15

    centre.scim_server.intercept = answering(throttled)
    assert "SCIM_API_KEY" not in str(sync.user(centre.add_member("bo")).error)


@pytest.mark.parametrize(
    ("setting", "left", "expected"), [("3", math.inf, 3), ("45s", math.inf, 45), ("120", 50, 50)]
)
def test_a_timeout_holds_in_a_worker_up_to_its_deadline(
    centre, monkeypatch, setting, left, expected
):
    scim = scim_service(SCIM_TIMEOUT_SECONDS=setting)
    scim.http.clock.now = lambda: 0
    scim.http.limits = RequestLimits(deadline=left, patience=10)
    timeouts, settimeout = set(), socket.socket.settimeout

    def note(connection, seconds):
        timeouts.add(seconds)
        settimeout(connection, seconds)

    monkeypatch.setattr(socket.socket, "settimeout", note)
    scim.ping()
    assert timeouts == {expected}


@pytest.mark.parametrize("in_form", [False, True])
def test_a_clients_name_may_hold_a_colon(centre, tokens, in_form):
    def strict(request, app):
        form = parse_qs(request.body.decode())
        header = base64.b64decode(request.headers.get("authorization", "")[6:]).decode()
        sent = [unquote(part) for part in header.split(":")]
        if in_form:
            sent = form.get("client_id", []) + form.get("client_secret", [])
        if sent != ["urn:sync", "a:b%3A"]:
            return json_response(401, {"error": "invalid_client"})
        return json_response(200, {"access_token": centre.scim.api_key})

    tokens.intercept = strict
    assert scim_service(SCIM_API_KEY="urn%3Async:a:b%3A").find("ada")
    with pytest.raises(ScimError, match="must be written as %3A"):
        scim_service(SCIM_API_KEY="urn:sync:a:b%3A").find("ada")
