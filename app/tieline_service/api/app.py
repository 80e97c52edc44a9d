"""Assembles the web application around a running service."""

from importlib.metadata import version

from fastapi import Depends, FastAPI, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi_offline import FastAPIOffline

from tieline_service import dashboard
from tieline_service.access.tokens import Role
from tieline_service.api import alarms, history, probes, routes, schemas, sockets, truth
from tieline_service.api.admission import Admission
from tieline_service.api.context import Caller, Service, TheActor
from tieline_service.api.guard import BrowserGuard
from tieline_service.api.parameters import refuse_unknown_parameters
from tieline_service.api.problems import handle_errors
from tieline_service.interface import Json
from tieline_service.names import TOPICS

_DESCRIPTION = """\
Real-time estimates of a subnetwork's state and boundary signals.

Beside these routes there are two WebSockets: `/v1/plants/{id}/ingest` takes frames and returns acks, and
`/v1/plants/{id}/stream` sends estimates, settled records, spectra and events.
"""
_DOCS_FILES = "static-offline-docs"
_ACTIONS: dict[str, Role] = {
    "read": "read",
    "acknowledge": "operator",
    "shelve": "operator",
    "ingest": "ingest",
    "edit": "admin",
    "audit": "admin",
}


def create_app(service: Service) -> FastAPI:
    app = FastAPIOffline(
        title="Tieline",
        version=version("tieline"),
        description=_DESCRIPTION,
        docs_url=None,
        redoc_url=None,
        static_url=f"/{_DOCS_FILES}",
        servers=[{"url": "."}],
        dependencies=[Depends(refuse_unknown_parameters)],
    )
    app.add_api_route("/docs", _docs, include_in_schema=False)
    app.state.service = service
    for router in (sockets.router, routes.router, history.router, alarms.router, probes.router, truth.router):
        app.include_router(router)
    app.add_api_route("/dashboard/grant", _grant, include_in_schema=False)
    dashboard.mount(app)
    handle_errors(app, service.metrics)
    _complete_openapi(app)
    settings = service.settings
    app.add_middleware(Admission, limit=settings.max_connections, metrics=service.metrics)
    if settings.allowed_origins:
        origins = [origin.lower().rstrip("/") for origin in settings.allowed_origins]
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["*"],
            allow_headers=["*"],
            expose_headers=["ETag"],
        )
    app.add_middleware(BrowserGuard, settings=settings)
    return app


async def _docs() -> Response:
    """Every address is relative, as is the document's server, so that a proxy may add a path prefix."""
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="Tieline API",
        swagger_js_url=f"{_DOCS_FILES}/swagger-ui-bundle.js",
        swagger_css_url=f"{_DOCS_FILES}/swagger-ui.css",
        swagger_favicon_url=f"{_DOCS_FILES}/favicon.png",
        swagger_ui_parameters={"validatorUrl": None},
    )


async def _grant(caller: Caller, actor: TheActor) -> dict[str, object]:
    """What the dashboard may offer. Private to it, like every path under /dashboard."""
    topics = () if caller.role == "ingest" else caller.topics or TOPICS
    may = [action for action, role in _ACTIONS.items() if caller.acts_as(role)]
    return {"role": caller.role, "topics": topics, "name": actor.by, "may": may}


def _complete_openapi(app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> Json:
        document = generate()
        document["components"]["schemas"] |= schemas.referenced_schemas()
        return document

    app.openapi = openapi  # type: ignore[method-assign]
