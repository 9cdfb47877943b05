"""Parsers for certificates and private keys, given as text or as a file name."""

import base64
import re
import ssl
import textwrap
from pathlib import Path

from waldur_scim.settings.secrets import unwrapped

_CERTIFICATE = re.compile("-----BEGIN CERTIFICATE-----(.*?)-----END CERTIFICATE-----", re.S)
_PRIVATE_KEY = re.compile(r"-----BEGIN ((?:[A-Z]+ )?PRIVATE KEY)-----(.*?)-----END \1-----", re.S)
_LARGEST_PEM_FILE = 4 * 1024 * 1024


def certificates(text: str) -> str:
    """The certificates in PEM text, given as such or as a file name. A private key is left out."""
    return _checked(_pem_text(text))


def private_key(text: str) -> str:
    """One private key in PEM text, given as such or as a file name. Certificates are left out."""
    keys = _PRIVATE_KEY.findall(_pem_text(unwrapped(text)))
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
