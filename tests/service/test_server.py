"""Start-up: what is refused, and TLS."""

import datetime
import ipaddress

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.samples import LAGGED
from tests.support.server import run_tieline
from tieline_service.client import Client, ClientError
from tieline_service.errors import StartupError
from tieline_service.server import _check_exposure, _check_tls
from tieline_service.settings import Settings


def self_signed(path):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + secret)
    return path


def test_without_tokens_the_network_is_not_served(tmp_path):
    result = run_tieline("serve", "--host", "0.0.0.0", "--port", 0, "--data-dir", tmp_path)
    assert result.returncode == 1 and "--insecure" in result.stderr and "listening" not in result.stderr


@pytest.mark.parametrize(
    ("insecure", "has_tokens", "warning"), [(True, False, "without tokens"), (False, True, "TLS")]
)
def test_the_network_is_served_with_tokens_or_when_told_to(caplog, insecure, has_tokens, warning):
    _check_exposure(Settings(host="0.0.0.0", insecure=insecure), has_tokens)
    assert warning in caplog.text


def test_a_bad_setting_is_named(monkeypatch, tmp_path):
    with pytest.raises(StartupError, match=r"--tls-cert .* cannot be loaded"):
        _check_tls(Settings(tls_cert=tmp_path / "absent.pem"))
    monkeypatch.setenv("TIELINE_MAX_PLANTS", "many")
    with pytest.raises(StartupError, match="TIELINE_MAX_PLANTS is 'many'"):
        Settings.load()


def test_tls_serves_clients_that_trust_the_certificate(start_server, tmp_path):
    certificate = self_signed(tmp_path / "server.pem")
    server = start_server("--tls-cert", certificate)
    assert server.url.startswith("https://")
    with Client(server.url, ca_file=certificate) as client:
        client.register("north", LAGGED)
        with client.subscribe("north") as records, client.feed("north") as feed:
            feed.send({"t": 0, "y": [1]})
            assert next(records)["seq"] == 0
    with (
        Client(server.url) as wary,
        pytest.raises(ClientError, match="not trusted"),
        wary.feed("north") as feed,
    ):
        feed.send({"t": 1, "y": [1]})
