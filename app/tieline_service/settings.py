"""Every setting of the service. Each is also read from the variable TIELINE_<NAME>."""

import ipaddress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, ValidationError
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from tieline_service.errors import StartupError

MIB = 1024 * 1024


def _split(value: object) -> object:
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


CommaList = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split)]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="TIELINE_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"

    data_dir: Path = Path("tieline-data")
    nats: str | None = Field(None, repr=False)
    fsync: bool = False
    retention_hours: PositiveFloat = 168
    retention_mib: PositiveFloat = 10_240
    trend_days: PositiveFloat = 90

    nats_prefix: str = Field("tieline", pattern=r"^[A-Za-z][A-Za-z0-9-]{0,31}$")
    nats_replicas: int | None = Field(None, ge=1, le=5)
    nats_creds: Path | None = None
    nats_ca: Path | None = None
    nats_cert: Path | None = None
    nats_key: Path | None = None
    lease_seconds: float = Field(2.5, ge=1, le=60)

    insecure: bool = False
    allowed_hosts: CommaList = ()
    allowed_origins: CommaList = ()
    tls_cert: Path | None = None
    tls_key: Path | None = None

    # Parted by spaces, as an address may hold commas. Plain text, so that no validation error quotes them.
    webhook_urls: str = Field("", repr=False)
    webhook_secret: str = Field("", repr=False)
    apprise_urls: str = Field("", repr=False)
    notify_events: CommaList = ("default",)
    degraded_seconds: float = Field(30, ge=0.1)

    max_gap: PositiveInt = 3000
    silence_seconds: PositiveFloat = 3

    max_body_bytes: PositiveInt = 16 * MIB
    max_message_bytes: PositiveInt = 8 * MIB
    max_queue_bytes: PositiveInt = 16 * MIB
    max_plants: PositiveInt = 2000
    max_connections: PositiveInt = 5000
    max_states: PositiveInt = 500
    max_channels: PositiveInt = 1000
    max_lag: PositiveInt = 5000
    max_spectrum_values: PositiveInt = 8_000_000
    max_records: PositiveInt = 20_000
    max_design_seconds: PositiveFloat = 120

    @classmethod
    def load(cls, **options: Any) -> "Settings":
        """Settings from the environment, overridden by the options that are not None."""
        try:
            return cls(**{name: value for name, value in options.items() if value is not None})
        except ValidationError as error:
            faults = (
                f"TIELINE_{str(fault['loc'][0]).upper()} is {fault['input']!r}: {fault['msg']}."
                for fault in error.errors()
            )
            raise StartupError(" ".join(faults)) from None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
