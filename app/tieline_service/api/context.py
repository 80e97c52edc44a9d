"""What a route is handed: the running service, the caller's grant, and who the caller is."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.requests import HTTPConnection

from tieline_service.access.gate import Gate
from tieline_service.access.tokens import Grant
from tieline_service.alarms.audit import Actor
from tieline_service.alarms.service import Alarms
from tieline_service.interface import Plants
from tieline_service.metrics import Metrics
from tieline_service.settings import Settings


@dataclass(frozen=True)
class Service:
    settings: Settings
    plants: Plants
    gate: Gate
    metrics: Metrics
    alarms: Alarms


async def _service(connection: HTTPConnection) -> Service:
    service: Service = connection.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]
_bearer = HTTPBearer(
    auto_error=False, description="From `tieline token create`. Needed once any token exists."
)


_Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]


async def _grant(service: TheService, credentials: _Credentials) -> Grant:
    return await service.gate.admit(credentials.credentials if credentials else None)


Caller = Annotated[Grant, Depends(_grant)]


async def _actor(
    connection: HTTPConnection, service: TheService, credentials: _Credentials, _: Caller
) -> Actor:
    address = connection.client.host if connection.client else None
    if token := service.gate.token(credentials.credentials if credentials else None):
        return Actor(token.name or f"token {token.id}", token.id, address)
    return Actor("anonymous", None, address)


TheActor = Annotated[Actor, Depends(_actor)]
