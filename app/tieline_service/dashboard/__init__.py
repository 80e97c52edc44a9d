"""Serves the dashboard. Its files hold no data, so they need no token."""

from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

from tieline.plant.sections import AlarmSettings

_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
)
_HEADERS = {
    "content-security-policy": "; ".join(_POLICY),
    "referrer-policy": "no-referrer",
    # Each file is revalidated, so that a browser never mixes the modules of two releases.
    "cache-control": "no-cache",
}


class _Files(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(_HEADERS)
        if path.endswith(".js"):  # Windows may map .js to text/plain, which browsers refuse to run.
            response.headers["content-type"] = "text/javascript; charset=utf-8"
        return response


_files = _Files(directory=Path(__file__).with_name("static"))
_router = APIRouter(include_in_schema=False)


@_router.api_route("/", methods=["GET", "HEAD"])
async def _page(request: Request) -> Response:
    return await _files.get_response("index.html", request.scope)


@_router.get("/dashboard/thresholds")
async def _thresholds() -> dict[str, Any]:
    """The defaults and limits of the keys under `alarms`, so that the page holds no copy of them."""
    properties: dict[str, Any] = AlarmSettings.model_json_schema()["properties"]
    return properties


def mount(app: FastAPI) -> None:
    app.include_router(_router)
    app.mount("/dashboard", _files)
