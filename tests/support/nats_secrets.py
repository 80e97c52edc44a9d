"""Certificates, NKeys and JWTs made for one test, as an operator would make them with openssl and nsc."""

import base64
import ipaddress
import json
import os
from datetime import UTC, datetime, timedelta

import nkeys
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


def certificate(folder, name):
    """A self-signed certificate for 127.0.0.1, and its key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    signed = (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, paths = serialization.Encoding.PEM, (folder / f"{name}.pem", folder / f"{name}.key")
    paths[0].write_bytes(signed.public_bytes(pem))
    paths[1].write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return paths


class NKey:
    def __init__(self, kind):
        self.kind = kind
        self.seed = nkeys.encode_seed(os.urandom(32), getattr(nkeys, f"PREFIX_BYTE_{kind.upper()}")).decode()
        self._pair = nkeys.from_seed(self.seed.encode())
        self.public = self._pair.public_key.decode()

    def issue(self, subject, **claims):
        """A JWT for the other key."""
        body = {
            "iss": self.public,
            "sub": subject.public,
            "nats": {"type": subject.kind, "version": 2, **claims},
        }
        parts = {"typ": "JWT", "alg": "ed25519-nkey"}, body
        signed = b".".join(_base64(json.dumps(part).encode()) for part in parts)
        return (signed + b"." + _base64(self._pair.sign(signed))).decode()


def operator_setup():
    """The configuration of a server that trusts an operator, and the text of a user's .creds file."""
    operator, system, account, user = map(NKey, ("operator", "account", "account", "user"))
    unlimited = dict.fromkeys(("subs", "data", "payload"), -1)
    limits = unlimited | dict.fromkeys(("conn", "disk_storage", "streams"), -1)
    accounts = {system.public: operator.issue(system), account.public: operator.issue(account, limits=limits)}
    configuration = (
        f"operator: {operator.issue(operator)}\nsystem_account: {system.public}\n"
        f"resolver: MEMORY\nresolver_preload: {json.dumps(accounts)}"
    )
    blocks = {"NATS USER JWT": account.issue(user, **unlimited), "USER NKEY SEED": user.seed}
    creds = "".join(
        f"-----BEGIN {name}-----\n{text}\n------END {name}------\n\n" for name, text in blocks.items()
    )
    return configuration, creds


def _base64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=")
