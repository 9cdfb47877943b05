"""Parsers for setting values as people type them. Each raises ValueError with the cause."""

import ipaddress
import json
import re
import ssl
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from waldur_scim.entitlements.facts import RESOURCE_STATES
from waldur_scim.text import excerpt

_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")
_CERTIFICATE = re.compile("-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.S)


def trimmed(raw: str) -> str:
    text = raw.strip().strip("\ufeff\u200b").strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] + text[-1] in _QUOTES else text


def switch(text: str) -> bool:
    if text.lower() in ("true", "yes", "y", "on", "1", "enabled"):
        return True
    if text.lower() in ("false", "no", "n", "off", "0", "disabled"):
        return False
    raise ValueError(f"must be true or false, not '{excerpt(text, 40)}'")


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        for choice in choices:
            if re.sub("[- ]", "_", text).lower() == choice.lower():
                return choice
        raise ValueError(f"must be one of {', '.join(choices)}, not '{excerpt(text, 40)}'")

    return parse


def whole_number(least: int, most: int, unit: str = "") -> Callable[[str], int]:
    def parse(text: str) -> int:
        digits = text.removesuffix(unit).strip()
        if not (re.fullmatch("[0-9]{1,9}", digits) and least <= int(digits) <= most):
            raise ValueError(
                f"must be a whole number from {least} to {most}, not '{excerpt(text, 40)}'"
            )
        return int(digits)

    return parse


def resource_states(text: str) -> frozenset[str]:
    state = one_of(*RESOURCE_STATES)
    return frozenset(state(word) for word in re.split(r"[\s,;]+", text.strip(",; ")))


def namespace(text: str) -> str:
    text = text.rstrip(":/")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._:/@+-]*", text):
        raise ValueError(f"must look like urn:ietf:dev, not '{excerpt(text, 40)}'")
    return text


def url(text: str) -> str:
    # The value is never quoted back: it may hold a password.
    try:
        parts = urlsplit(text)
        host, _ = parts.hostname, parts.port
    except ValueError:
        raise ValueError("has an invalid host or port") from None
    if parts.scheme not in ("http", "https") or not host or " " in text or not text.isprintable():
        raise ValueError("must be a URL that starts with https://")
    if "@" in parts.netloc or "?" in text or "#" in text:
        raise ValueError("must not hold a user name, a password, a query or a fragment")
    if parts.scheme == "http" and not _is_loopback(host):
        raise ValueError("must use https://; plain http:// is allowed on loopback only")
    return f"{parts.scheme}://{parts.netloc.lower().rstrip(':')}{parts.path.rstrip('/')}"


def exact_url(text: str) -> str:
    """The URL of one endpoint, whose last slash can matter."""
    return url(text) + ("/" if text.endswith("/") else "")


def scopes(text: str) -> str:
    words = re.split(r"[\s,]+", text.strip(", "))
    if not all(re.fullmatch(r"[!#-\[\]-~]+", word) for word in words):
        raise ValueError("must be names in ASCII, with spaces between them")
    return " ".join(words)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def url_path(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._~/-]+", text):
        raise ValueError(f"must be a path such as /scim/v2, not '{excerpt(text, 40)}'")
    return "/" + text.strip("/")


def secret(text: str) -> str:
    # The Secrets Manager console stores key/value pairs unless told otherwise.
    if re.match(r"\{\s*[\"'}]", text):
        try:
            [text] = (value.strip() for value in json.loads(text).values())
        except (ValueError, AttributeError):
            raise ValueError("must be plain text, or a JSON object with one text value") from None
    if not (text and text.isascii() and text.isprintable()):
        raise ValueError("must be one line of printable ASCII characters")
    return text


def certificates(text: str) -> str:
    """The certificates in PEM text, given as such or as a file name. A private key is left out."""
    if "-----BEGIN" not in text:
        try:
            # PEM is ASCII, so dropping the zero bytes also reads UTF-16.
            text = Path(text).expanduser().read_bytes().replace(b"\0", b"").decode("latin-1")
        except (OSError, ValueError):
            raise ValueError("is neither PEM text nor the name of a readable file") from None
    pem = "".join(f"{block}\n" for block in _CERTIFICATE.findall(text))
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
    except (OSError, ValueError, TypeError):
        raise ValueError("holds no valid '-----BEGIN CERTIFICATE-----' block") from None
    return pem
