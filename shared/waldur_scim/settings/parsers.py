"""Parsers for setting values as people type them. Each raises ValueError with the cause."""

import base64
import ipaddress
import json
import re
import ssl
import textwrap
from collections.abc import Callable, Collection
from pathlib import Path
from urllib.parse import urlsplit

from waldur_scim.entitlements.facts import RESOURCE_STATES
from waldur_scim.entitlements.identifiers import as_uuid, folded
from waldur_scim.entitlements.logins import EVERY_LOGIN, SYSTEM_ACCOUNTS
from waldur_scim.entitlements.urn import is_safe_login
from waldur_scim.errors import excerpt

_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")
_CERTIFICATE = re.compile("-----BEGIN CERTIFICATE-----(.*?)-----END CERTIFICATE-----", re.S)
_PRIVATE_KEY = re.compile(r"-----BEGIN ((?:[A-Z]+ )?PRIVATE KEY)-----(.*?)-----END \1-----", re.S)
_LARGEST_PEM_FILE = 4 * 1024 * 1024
_MAY_HOLD_A_SECRET = re.compile(r"=|\b(?:token|bearer|basic|authorization|x-api-key)[\s:]", re.I)
_CURL_HEADER = re.compile(r"""(?:-H|--header)\s+(["'])(.*)\1\s*\\?""")
# Only endpoints that we know are cut off: a gateway may serve Waldur at /api/waldur.
_WALDUR_ENDPOINT = re.compile(
    r"(?<=[^/]/api)/(?:users|projects|customers|events|configuration|marketplace-[a-z-]+)"
    r"(?:/(?:me|scim_sync_all|[0-9a-f]{32}))?$"
)
_SCIM_ENDPOINTS = "Users|Groups|ServiceProviderConfig|ResourceTypes|Schemas"
# Elsewhere the spelling must be exact: a service may be mounted at /users.
_SCIM_ENDPOINT = re.compile(
    rf"(?i:(?<=/scim/v2)/(?:{_SCIM_ENDPOINTS})(?:/[^/]+)?)$|/(?:{_SCIM_ENDPOINTS})$"
)


def trimmed(raw: str) -> str:
    text = raw.strip().strip("\ufeff\u200b").strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] + text[-1] in _QUOTES else text


def unassigned(text: str, name: str, names: Collection[str]) -> str:
    """The value in a pasted `NAME=value`, as a shell, an env file or a unit file has it."""
    if "=" not in text:
        return text
    assignment = rf"""(?:export\s+|set\s+|\$env:|Environment=)?(["']?){name}\s*=(.*)\1"""
    if own := re.fullmatch(assignment, text, re.I | re.S):
        text = trimmed(own[2])
    if other := re.search(rf"""(?:^|[\s"':=])({"|".join(names)})\s*=""", text):
        raise ValueError(f"holds a line that sets {other[1]}; give the value of {name} alone")
    return text


def _quoted(text: str) -> str:
    """For an error. What was pasted into the wrong setting may be a credential."""
    if _MAY_HOLD_A_SECRET.search(text) or re.search(r"[\w+/-]{24}", text):
        return "the text given"
    return f"'{excerpt(text, 40)}'"


def switch(text: str) -> bool:
    if text.lower() in ("true", "yes", "y", "on", "1", "enabled"):
        return True
    if text.lower() in ("false", "no", "n", "off", "0", "disabled"):
        return False
    raise ValueError(f"must be true or false, not {_quoted(text)}")


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        for choice in choices:
            if re.sub("[- ]", "_", text).lower() == choice.lower():
                return choice
        raise ValueError(f"must be one of {', '.join(choices)}, not {_quoted(text)}")

    return parse


def whole_number(least: int, most: int, unit: str = "") -> Callable[[str], int]:
    def parse(text: str) -> int:
        digits = text.removesuffix(unit).strip()
        if not (re.fullmatch("[0-9]{1,9}", digits) and least <= int(digits) <= most):
            raise ValueError(f"must be a whole number from {least} to {most}, not {_quoted(text)}")
        return int(digits)

    return parse


def _words(text: str) -> list[str]:
    return re.split(r"[\s,;]+", text.strip(",; "))


def resource_states(text: str) -> frozenset[str]:
    return frozenset(map(one_of(*RESOURCE_STATES), _words(text)))


def offerings(text: str) -> str | frozenset[str]:
    uuids = [as_uuid(word) for word in _words(text)]
    if all(uuids):
        return frozenset(filter(None, uuids))
    try:
        return one_of("all", "opted_in")(text)
    except ValueError:
        raise ValueError(
            f"must be one of all, opted_in, or a list of offering UUIDs, not {_quoted(text)}"
        ) from None


def _logins(text: str) -> frozenset[str]:
    logins = frozenset(map(folded, _words(text)))
    if not all(map(is_safe_login, logins)):
        raise ValueError(f"must be logins with commas between them, not {_quoted(text)}")
    return frozenset() if logins == {"none"} else logins


def shared_logins(text: str) -> frozenset[str]:
    logins = _logins(text)
    return frozenset({EVERY_LOGIN}) if logins == {"all"} else logins


def denied_logins(text: str) -> frozenset[str]:
    """The word `system` stands for the default list, so that a site can add to it."""
    logins = _logins(text)
    return logins - {"system"} | SYSTEM_ACCOUNTS if "system" in logins else logins


def namespace(text: str) -> str:
    text = text.rstrip(":/")
    # Every value would be granted again in a form that no login node reads.
    is_value = re.search(r":(?:res|act:ssh)$", text, re.I)
    if part := is_value and re.match(r"((?!urn:res\b).+?):(?:res(?::|$)|act:ssh$)", text, re.I):
        raise ValueError(
            f"must end before ':res', which the sync adds with the host and login; "
            f"give {_quoted(part[1]) if ':res' in text.lower() else 'one like urn:ietf:dev'}"
        )
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._:/@+-]*", text):
        raise ValueError(f"must look like urn:ietf:dev, not {_quoted(text)}")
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


def waldur_url(text: str) -> str:
    return _WALDUR_ENDPOINT.sub("", url(text))


def scim_url(text: str) -> str:
    return _SCIM_ENDPOINT.sub("", url(text), count=1)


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
        raise ValueError(f"must be a path such as /scim/v2, not {_quoted(text)}")
    return "/" + text.strip("/")


def _unwrapped(text: str) -> str:
    """The Secrets Manager console stores key/value pairs unless told otherwise."""
    if re.match(r"\{\s*[\"'}]", text):
        try:
            [text] = (value.strip() for value in json.loads(text).values())
        except (ValueError, AttributeError):
            raise ValueError("must be plain text, or a JSON object with one text value") from None
    return text


def secret(text: str) -> str:
    text = _unwrapped(text)
    if not (text and text.isascii() and text.isprintable()):
        raise ValueError("must be one line of printable ASCII characters")
    return text


def waldur_token(text: str) -> str:
    """Also from a pasted header. The client chooses the scheme by the token's form."""
    header = _without_curl(secret(text))
    if header.lower() in ("token", "bearer", "authorization: token", "authorization: bearer"):
        raise ValueError("lacks the token itself, which follows that word")
    labels = r"^(?:authorization\s*:\s*)?(?:(?:token|bearer)(?:\s*:\s*|\s+))?"
    token = trimmed(re.sub(labels, "", header, flags=re.I))
    if not token or token.lower().startswith("basic "):
        raise ValueError("must be the API token from the Waldur account's profile, on its own")
    return token


def scim_key(text: str) -> str:
    """Also from a pasted header. `Bearer` stays, because an API key may begin with that word."""
    header = _without_curl(secret(text))
    if re.match(r"authorization\s*:\s*(?!bearer\s)\w+\s", header, re.I):
        raise ValueError(
            "is a whole Authorization header; give the key alone or, "
            "with SCIM_AUTH_SCHEME=basic, name:secret"
        )
    labels = r"^(?:x-api-key\s*:\s*|authorization\s*:(?:\s+|(?=bearer\s)))"
    return secret(re.sub(labels, "", header, flags=re.I))


def without_bearer(key: str) -> str:
    return re.sub(r"^bearer\s+", "", key, flags=re.I)


def label_advice(key: str, scheme: str) -> str:
    """The fix for a SCIM key whose first word may be a pasted label, and is sent as part of it."""
    if scheme == "bearer":
        key = without_bearer(key)
    label = re.match(r"(bearer|token|basic)\s", key, re.I)
    if not label:
        return ""
    word = label[1].capitalize()
    fix = {"Bearer": "set SCIM_AUTH_SCHEME=bearer", "Basic": "give name:secret for scheme basic"}
    return f"'{word}' is sent as part of the key, so {fix.get(word, 'leave that word out')}"


def _without_curl(text: str) -> str:
    option = _CURL_HEADER.fullmatch(text)
    return option[2].strip() if option else text


def certificates(text: str) -> str:
    """The certificates in PEM text, given as such or as a file name. A private key is left out."""
    return _checked(_pem_text(text))


def private_key(text: str) -> str:
    """One private key in PEM text, given as such or as a file name. Certificates are left out."""
    keys = _PRIVATE_KEY.findall(_pem_text(_unwrapped(text)))
    if len(keys) != 1:
        raise ValueError("must hold one '-----BEGIN PRIVATE KEY-----' block, in PEM")
    [(label, body)] = keys
    if label.startswith("ENCRYPTED") or "Proc-Type:" in body:
        raise ValueError("has a passphrase; make a copy without one with `openssl pkey`")
    lines = "\n".join(textwrap.wrap(_joined(body), 64))
    return f"-----BEGIN {label}-----\n{lines}\n-----END {label}-----\n"


def _pem_text(text: str) -> str:
    if "-----BEGIN" in text:
        return text
    try:
        with Path(text).expanduser().open("rb") as file:
            content = file.read(_LARGEST_PEM_FILE + 1)
    except (OSError, ValueError, RuntimeError):
        raise ValueError("is neither PEM text nor the name of a readable file") from None
    if len(content) > _LARGEST_PEM_FILE:
        raise ValueError(f"names a file of over {_LARGEST_PEM_FILE // 1024**2} MB")
    return pem_in(content)


def pem_in(content: bytes) -> str:
    """The content as PEM text, whether it is that or the binary DER. Empty if it is neither."""
    # PEM is ASCII, so dropping the zero bytes also reads UTF-16.
    text = content.replace(b"\0", b"").decode("latin-1")
    if "-----BEGIN" in text:
        return text
    blocks = []
    # A certificate is an ASN.1 sequence whose length takes two bytes.
    while content.startswith(b"\x30\x82"):
        end = 4 + int.from_bytes(content[2:4])
        blocks.append(ssl.DER_cert_to_PEM_cert(content[:end]))
        content = content[end:]
    return "".join(blocks)


def _joined(body: str) -> str:
    """Pasting can indent the lines, join them, or spell the breaks as \\n."""
    return re.sub(r"\s|\\[rn]", "", body)


def _checked(text: str) -> str:
    bodies = map(_joined, _CERTIFICATE.findall(text))
    try:
        pem = "".join(ssl.DER_cert_to_PEM_cert(base64.b64decode(body)) for body in bodies)
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
    except (OSError, ValueError, TypeError):
        raise ValueError(
            "holds no valid '-----BEGIN CERTIFICATE-----' block and is no DER certificate; "
            "convert a .p7b or .pfx with `openssl pkcs7 -print_certs` or `openssl pkcs12 -nokeys`"
        ) from None
    return pem
