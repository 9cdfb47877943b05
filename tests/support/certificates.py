"""Certificates made with openssl, and a server that speaks TLS."""

import shutil
import ssl
import subprocess
from contextlib import suppress

import pytest

from waldur_scim_tools.sandbox.server import Server

needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
_CA = "basicConstraints=critical,CA:TRUE", "keyUsage=keyCertSign"


def make_certificates(folder):
    """Writes NAME.pem and NAME.key for each. All but `stranger` descend from `root`."""

    def openssl(words):
        subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True)

    def issue(name, issuer, *extensions, days=90, ends=None):
        request = f"req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        request += f" -keyout {name}.key" + "".join(f" -addext {each}" for each in extensions)
        if issuer is None:
            return openssl(f"{request} -x509 -days {days} -out {name}.pem")
        openssl(f"{request} -out {name}.csr")
        period = f"-startdate 200101000000Z -enddate {ends}" if ends else f"-days {days}"
        signer = f"-config ca.cnf -cert {issuer}.pem -keyfile {issuer}.key"
        return openssl(f"ca -batch -notext {signer} {period} -in {name}.csr -out {name}.pem")

    (folder / "index").touch()
    (folder / "ca.cnf").write_text(
        "[ca]\ndefault_ca=ours\n[ours]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\n"
        "serial=serial\ndefault_md=sha256\ncopy_extensions=copy\npolicy=any\n"
        "[any]\ncommonName=supplied\n"
    )
    issue("root", None, "keyUsage=keyCertSign")
    issue("stranger", None)
    issue("middle", "root", *_CA)
    issue("host", "middle", "subjectAltName=IP:127.0.0.1")
    issue("chained", "middle")
    issue("good", "root", "extendedKeyUsage=clientAuth", ends="20600102030405Z")
    issue("expiring", "root", days=13)
    issue("expired", "root", ends="210203040506Z")
    for name in "host", "chained":
        with (folder / f"{name}.pem").open("a") as file:
            file.write((folder / "middle.pem").read_text())
    return folder


class TlsServer(Server):
    def __init__(self, app, folder, *, wants_certificate=False, version=ssl.TLSVersion.TLSv1_3):
        super().__init__(app)
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.maximum_version = version
        self.context.load_cert_chain(folder / "host.pem", folder / "host.key")
        if wants_certificate:
            self.context.verify_mode = ssl.CERT_REQUIRED
            self.context.load_verify_locations(folder / "root.pem")

    def __enter__(self):
        super().__enter__()
        self.url = self.url.replace("http", "https")
        return self

    def _converse(self, connection):
        # A second handle keeps the socket open after a refusal, until the client has read why.
        with suppress(OSError), connection.dup() as spare:
            with suppress(OSError):
                super()._converse(self.context.wrap_socket(connection, server_side=True))
                return
            while spare.recv(4096):
                pass
