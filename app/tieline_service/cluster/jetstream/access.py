"""Where NATS is and how to get in. Secrets are parted from the addresses, which alone are ever shown."""

import ssl
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from nats.aio.client import RawCredentials

from tieline_service.errors import StartupError
from tieline_service.settings import Settings

_DEFAULT_PORT = 4222


class Address(NamedTuple):
    """`tls_name` is the name that the server's certificate must have."""

    host: str
    port: int
    tls_name: str

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Access:
    def __init__(self, settings: Settings) -> None:
        self.addresses: list[Address] = []
        self.options: dict[str, Any] = {}
        urls = [url.strip() for url in (settings.nats or "").split(",") if url.strip()]
        schemes = [self._add(url) for url in urls]
        if not schemes:
            raise _bad_url()
        if settings.nats_creds:
            self.options |= _credentials(settings.nats_creds)
        if "tls" in schemes or settings.nats_ca or settings.nats_cert or settings.nats_key:
            self.options["tls"] = _tls_context(settings)

    def _add(self, url: str) -> str:
        scheme, _, rest = url.partition("://") if "://" in url else ("nats", "", url)
        secret, _, place = rest.rpartition("@")
        try:
            parts = urlsplit(f"//{place}")
            host, port = parts.hostname, parts.port
        except ValueError:
            raise _bad_url() from None
        if scheme.lower() not in ("nats", "tls") or not host or parts.path.strip("/"):
            raise _bad_url()
        self.addresses.append(Address(host, port or _DEFAULT_PORT, host))
        user, has_password, password = secret.partition(":")
        if has_password:
            self.options |= {"user": unquote(user), "password": unquote(password)}
        elif secret:
            self.options["token"] = unquote(secret)
        return scheme.lower()


def refusal_in(error: BaseException, address: Address) -> StartupError | None:
    """The fault in the settings that a failed connection shows, if waiting cannot cure it."""
    text = str(error).lower()
    if "authorization violation" in text or "authentication" in text:
        return StartupError(
            f"NATS at {address} refused the credentials. Give the right ones in the URL, as "
            "nats://USER:PASSWORD@HOST or nats://TOKEN@HOST, or in the file TIELINE_NATS_CREDS."
        )
    if isinstance(error, ssl.SSLCertVerificationError):
        return StartupError(
            f"The certificate of NATS at {address} is not trusted: {error.verify_message.rstrip('.')}. "
            "Give its issuer as TIELINE_NATS_CA, and use a host name that the certificate has."
        )
    if isinstance(error, ssl.SSLError) and "alert" in text:
        return StartupError(
            f"NATS at {address} refused the TLS handshake ({error.reason}). "
            "Give a client certificate that it trusts as TIELINE_NATS_CERT and TIELINE_NATS_KEY."
        )
    if "secure connection not available" in text:
        return StartupError(
            f"NATS at {address} does not offer TLS. Turn it on there, or use nats:// and no TLS settings."
        )
    return None


def _bad_url() -> StartupError:
    return StartupError(
        "--nats: this is not the URL of NATS. Give nats://HOST:4222 or tls://HOST:4222, several with commas "
        "between them; write a comma in a password as %2C."
    )


def _credentials(path: Path) -> dict[str, object]:
    try:
        text = path.read_text("utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise StartupError(f"TIELINE_NATS_CREDS cannot be read: {error}. Check the path.") from None
    if find_spec("nkeys") is None:
        raise StartupError("TIELINE_NATS_CREDS needs the package nkeys: pip install 'tieline[nats]'.")
    if "BEGIN NATS USER JWT" in text and "BEGIN USER NKEY SEED" in text:
        return {"user_credentials": RawCredentials(f"{text}\n")}
    if text.startswith("SU") and text.isalnum():
        return {"nkeys_seed_str": text}
    raise StartupError(
        f"TIELINE_NATS_CREDS: {path} is neither a .creds file nor a user's NKey seed. Give one."
    )


def _tls_context(settings: Settings) -> ssl.SSLContext:
    if settings.nats_key and not settings.nats_cert:
        raise StartupError("TIELINE_NATS_KEY needs its certificate. Give TIELINE_NATS_CERT too.")
    try:
        context = ssl.create_default_context(cafile=settings.nats_ca)
    except OSError as error:
        raise StartupError(f"TIELINE_NATS_CA cannot be loaded: {error}. Give a PEM certificate.") from None
    try:
        if settings.nats_cert:
            context.load_cert_chain(settings.nats_cert, settings.nats_key, "")
    except OSError as error:
        raise StartupError(
            f"TIELINE_NATS_CERT and its key cannot be loaded: {error}. "
            "Give a PEM certificate, and its unencrypted key as TIELINE_NATS_KEY."
        ) from None
    return context
