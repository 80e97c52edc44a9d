"""Assembles the web application around a running service."""

from importlib.metadata import version

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi_offline import FastAPIOffline

from tieline_service import dashboard
from tieline_service.access.guard import BrowserGuard
from tieline_service.api import probes, routes, schemas, sockets
from tieline_service.api.admission import Admission
from tieline_service.api.context import Service
from tieline_service.api.problems import handle_errors
from tieline_service.demo import truth
from tieline_service.runtime.plants import Json

_DESCRIPTION = """\
Real-time estimates of a subnetwork's state and boundary signals.

Beside these routes there are two WebSockets: `/v1/plants/{id}/ingest` takes frames and returns acks, and
`/v1/plants/{id}/stream` sends estimates, settled records, spectra and events.
"""


def create_app(service: Service) -> FastAPI:
    app = FastAPIOffline(
        title="Tieline",
        version=version("tieline"),
        description=_DESCRIPTION,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.service = service
    for router in (sockets.router, routes.router, probes.router, truth.router):
        app.include_router(router)
    dashboard.mount(app)
    handle_errors(app, service.metrics)
    _complete_openapi(app)
    settings = service.settings
    app.add_middleware(Admission, limit=settings.max_connections, metrics=service.metrics)
    if settings.allowed_origins:
        origins = [origin.lower().rstrip("/") for origin in settings.allowed_origins]
        app.add_middleware(CORSMiddleware, allow_origins=origins, allow_methods=["*"], allow_headers=["*"])
    app.add_middleware(BrowserGuard, settings=settings)
    return app


def _complete_openapi(app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> Json:
        document = generate()
        document["components"]["schemas"] |= schemas.referenced_schemas()
        return document

    app.openapi = openapi  # type: ignore[method-assign]
