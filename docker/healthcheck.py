"""The image's health check: exits with 0 if the service in this container is ready."""

import os
import ssl
import sys
from http.client import HTTPConnection, HTTPException, HTTPSConnection

_LOOPBACK_FOR = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}
_SECONDS = 4


def connect() -> HTTPConnection:
    host = os.environ.get("TIELINE_HOST", "")
    host, port = _LOOPBACK_FOR.get(host, host), int(os.environ.get("TIELINE_PORT") or 8000)
    if not os.environ.get("TIELINE_TLS_CERT"):
        return HTTPConnection(host, port, timeout=_SECONDS)
    # The certificate names the public host and not this address, and the probe sends no secret.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return HTTPSConnection(host, port, timeout=_SECONDS, context=context)


def main() -> None:
    connection = connect()
    try:
        connection.request("GET", "/readyz")
        response = connection.getresponse()
    except (OSError, HTTPException) as error:
        sys.exit(f"The service does not answer: {error}")
    if response.status != 200:
        sys.exit(response.read().decode())


if __name__ == "__main__":
    main()
