"""The shell's proxy and CA variables. One that cannot be used is an error that names it.

Values are never quoted: a proxy's URL may hold a password.
"""

import ipaddress
import os
import re
import ssl
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from urllib.request import getproxies

import httpx

from waldur_scim.errors import SettingError

_PORTS = {"http": 80, "https": 443}


class Proxy(NamedTuple):
    variable: str
    url: str


def proxy_for(url: str) -> Proxy | None:
    target = httpx.URL(url)
    exempt = re.split(r"[\s,]+", getproxies().get("no", "").lower())
    if any(_covers(entry, target) for entry in exempt if entry):
        return None
    socks = ("socks5", "socks5h") if find_spec("socksio") else ()
    return named_proxy((target.scheme, "all"), (*_PORTS, *socks), target.host)


def named_proxy(kinds: Sequence[str], schemes: Sequence[str], host: str) -> Proxy | None:
    """The first of the variables `{kind}_proxy` that is set. It must use one of `schemes`."""
    proxies = getproxies()
    for kind in kinds:
        if value := proxies.get(kind, "").strip():
            name = f"{kind}_proxy" if os.environ.get(f"{kind}_proxy") else f"{kind}_proxy".upper()
            proxy = Proxy(name, value if "://" in value else f"http://{value}")
            _check_proxy(proxy, schemes, host)
            return proxy
    return None


def _check_proxy(proxy: Proxy, schemes: Sequence[str], host: str) -> None:
    way_out = f"give one like http://proxy.example.org:3128, or add {host} to NO_PROXY"
    try:
        parts = httpx.URL(proxy.url)
        parts.host.encode("idna")
    except (httpx.InvalidURL, UnicodeError):
        parts = httpx.URL()
    if parts.scheme.startswith("socks") and parts.scheme not in schemes:
        raise SettingError(f"{proxy.variable} names a SOCKS proxy, which cannot be used; {way_out}")
    # An unescaped "/" or "#" in a password would make its first half the host or the port.
    is_address = parts.host and "%" not in parts.host and 0 < (parts.port or 1) < 65536
    if parts.scheme not in schemes or not is_address or parts.raw_path != b"/" or parts.fragment:
        raise SettingError(f"{proxy.variable} is not the URL of a proxy; {way_out}")


def _covers(entry: str, target: httpx.URL) -> bool:
    """Whether one entry of NO_PROXY, a name, an address or a network, exempts the target."""
    scheme, _, entry = entry.rpartition("://")
    if scheme not in ("", "all", target.scheme):
        return False
    if with_port := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})/?", entry):
        entry = with_port[1]
        if int(with_port[2]) != (target.port or _PORTS[target.scheme]):
            return False
    entry = entry.rstrip("/").replace("[", "").replace("]", "")
    try:
        return ipaddress.ip_address(target.host) in ipaddress.ip_network(entry, strict=False)
    except ValueError:
        domain = entry.lstrip("*").strip(".")
        return entry == "*" or f".{target.host}".endswith(f".{domain}")


def trust_variable() -> str | None:
    """The variable that replaces the usual trusted CAs, if one does."""
    return next((name for name in ("SSL_CERT_FILE", "SSL_CERT_DIR") if os.environ.get(name)), None)


def check_trust(variable: str) -> None:
    """Raises unless the variable is unset, or names certificates: a PEM file or folders."""
    value = os.environ.get(variable)
    if not value:
        return
    if variable != "SSL_CERT_FILE" and any(map(os.path.isdir, value.split(os.pathsep))):
        return
    if variable == "SSL_CERT_DIR":
        raise SettingError(f"{variable} names no folder; correct it or unset it")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cafile=value)
    except OSError:
        raise SettingError(
            f"{variable} names no readable file of PEM certificates; correct it or unset it"
        ) from None


def check_key_log() -> None:
    """Python opens this file whenever it sets up TLS."""
    if path := os.environ.get("SSLKEYLOGFILE"):
        try:
            Path(path).open("a").close()
        except OSError:
            raise SettingError("SSLKEYLOGFILE names no writable file; unset it") from None
