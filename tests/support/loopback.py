"""Serving on loopback from a thread of the test's own process, and calling what serves there."""

import ssl
import threading
import urllib.request
from contextlib import contextmanager

from tests.support.processes import openssl

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def serving(server):
    """Run a `socketserver` server, and close it afterwards."""
    thread = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True)
    with server:
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def private_tls(folder):
    """A server's context for 127.0.0.1, certified by a new authority in `folder`/ca.pem."""
    new = "req -x509 -newkey ed25519 -nodes"
    for command in (
        f"{new} -keyout ca.key -out ca.pem -subj /CN=authority -addext keyUsage=keyCertSign",
        f"{new} -keyout key -out cert -subj /CN=server -CA ca.pem -CAkey ca.key"
        " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ):
        openssl(command, cwd=folder)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(folder / "cert", folder / "key")
    return tls
