"""Whom we trust, the certificate that we show, and what it means when a server refuses that."""

import functools
import os
import re
import ssl
import tempfile
from dataclasses import dataclass, field
from datetime import UTC, datetime

import httpx

from waldur_scim.clock import iso_time
from waldur_scim.errors import SettingError
from waldur_scim.http import environment

_ALERT = re.compile(r"\[SSL: [A-Z0-9]+_ALERT_([A-Z_]+)\]")
# A TLS 1.2 server that wants a certificate says only that the handshake failed.
_ASKS_FOR_ONE = ("CERTIFICATE_REQUIRED", "HANDSHAKE_FAILURE")
_OTHER_REFUSALS = ("UNKNOWN_CA", "DECRYPT_ERROR", "ACCESS_DENIED")
# nginx finishes the handshake, and then answers 400 with a page that has one of these titles.
_NGINX_TITLE = re.compile(
    r"<html>\s*<head><title>400 (No required SSL certificate was sent|The SSL certificate error)<"
)


@dataclass(frozen=True)
class ClientCertificate:
    """Both parts are PEM text."""

    #: How the names of its two settings begin: "SCIM" or "WALDUR".
    prefix: str
    chain: str = ""
    key: str = field(default="", repr=False)

    @property
    def setting(self) -> str:
        return f"{self.prefix}_CLIENT_CERT"

    @property
    def key_setting(self) -> str:
        return f"{self.prefix}_CLIENT_KEY"

    def __post_init__(self) -> None:
        if bool(self.chain) != bool(self.key):
            raise SettingError(f"{self.setting} and {self.key_setting} must be set together")

    def expires_at(self) -> float:
        """Read by hand because `ssl` shows only a peer's certificate (RFC 5280 §4.1)."""
        first = "".join(self.chain.partition(ssl.PEM_FOOTER)[:2])
        [certificate] = _der_contents(ssl.PEM_cert_to_DER_cert(first))
        signed = _der_contents(certificate)[0]
        has_version = signed.startswith(b"\xa0")
        validity = _der_contents(signed)[4 if has_version else 3]
        end = _der_contents(validity)[1].decode()
        if len(end) == len("YYMMDDHHMMSSZ"):
            end = ("20" if end < "50" else "19") + end
        return datetime.strptime(end, "%Y%m%d%H%M%SZ").replace(tzinfo=UTC).timestamp()

    def refusal(self, said: str, now: float) -> str | None:
        """What to tell the operator, if this TLS error or error page is about the certificate."""
        found = _ALERT.match(said) or _NGINX_TITLE.match(said)
        reason = found[1] if found else ""
        if not ("CERTIFICATE" in reason.upper() or reason in _ASKS_FOR_ONE + _OTHER_REFUSALS):
            return None
        reason = reason.replace("_", " ").lower() if reason.isupper() else reason
        if not self.chain:
            asks = "may want" if reason == "handshake failure" else "wants"
            fix = f"set {self.setting} and {self.key_setting}"
            return f"{asks} a client certificate ({reason}); {fix}"
        if (end := self.expires_at()) < now:
            fix = f"renew {self.setting}"
            return f"refused the client certificate, which expired at {iso_time(end)}; {fix}"
        return (
            f"refused the client certificate ({reason}); {self.setting} must come from a CA that "
            "it trusts, with any intermediate certificates after it"
        )


def _der_contents(data: bytes) -> list[bytes]:
    """The content of each ASN.1 element in a row of them."""
    contents = []
    while data:
        start, length = 2, data[1]
        if length & 0x80:
            start += length & 0x7F
            length = int.from_bytes(data[2:start])
        contents.append(data[start : start + length])
        data = data[start + length :]
    return contents


def tls_context(ca_bundle: str, certificate: ClientCertificate | None = None) -> ssl.SSLContext:
    """Trusts the usual CAs, or those that the environment names, and the ones in `ca_bundle`."""
    environment.check_key_log()
    variable = environment.trust_variable()
    shown = certificate if certificate and certificate.chain else None
    return _tls_context(ca_bundle, shown, variable, os.environ.get(variable or ""))


@functools.lru_cache(maxsize=16)
def _tls_context(
    ca_bundle: str, certificate: ClientCertificate | None, variable: str | None, value: str | None
) -> ssl.SSLContext:
    if variable == "SSL_CERT_DIR":
        environment.check_trust(variable)
    try:
        context = httpx.create_ssl_context()
    except OSError:
        environment.check_trust("SSL_CERT_FILE")
        raise
    if ca_bundle:
        context.load_verify_locations(cadata=ca_bundle)
        # Python 3.13 changed both defaults, and `doctor` must agree with the functions on any
        # version. So we take a CA without a key usage, and an intermediate without its root.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if certificate:
        _load(context, certificate)
    return context


def _load(context: ssl.SSLContext, certificate: ClientCertificate) -> None:
    both = f"{certificate.setting} and {certificate.key_setting}"
    try:
        # `ssl` loads a key only from a file. This one is private, and gone at once.
        with tempfile.NamedTemporaryFile("w") as file:
            file.write(certificate.chain + certificate.key)
            file.flush()
            context.load_cert_chain(file.name, password="")
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise SettingError(
                f"{certificate.key_setting} is not the key of the first certificate "
                f"in {certificate.setting}"
            ) from None
        raise SettingError(
            f"{both} cannot be used: {error.reason or 'the key is damaged'}"
        ) from None
    except OSError as error:
        raise SettingError(f"{both} need a writable temporary folder: {error}") from None
