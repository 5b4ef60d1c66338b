"""The console's web server."""

import contextlib
import socket
import webbrowser
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from bci_rehab.console import patient_routes, review_routes, session_routes
from bci_rehab.console.security import Gatekeeper
from bci_rehab.console.station import Station
from bci_rehab.console.web import page
from bci_rehab.errors import RehabError, explain
from bci_rehab.storage.workspace import Workspace


def _failure(request: Request, error: Exception) -> Response:
    status, message = 400, explain(error)
    if isinstance(error, HTTPException | RequestValidationError):
        status, message = (
            getattr(error, "status_code", 400),
            "There is no such page. Go back to the list of patients.",
        )
    if request.method == "GET":
        return page("error", status, message=message)
    return JSONResponse({"error": message}, status)


def make_app(station: Station, gatekeeper: Gatekeeper) -> FastAPI:
    """The application. It closes the station, and so any session, when it shuts down."""

    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        station.close()

    app = FastAPI(docs_url=None, redoc_url=None, openapi_url=None, lifespan=lifespan)
    app.state.station = station
    app.middleware("http")(gatekeeper)
    for routes in (patient_routes, session_routes, review_routes):
        app.include_router(routes.router)
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    for kind in (ValueError, OSError, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _failure)
    return app


def serve(
    workspace: Workspace, port: int, browser: bool, headless: bool, to_review: Sequence[Path] = ()
) -> None:
    """Listen on loopback, print the address with its token, and serve until Ctrl-C."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise RehabError(
            f"Port {port} is in use or not allowed. Choose another, or leave --port out."
        ) from error
    with listener:
        port = listener.getsockname()[1]
        station, gatekeeper = Station(workspace, headless), Gatekeeper(port)
        for folder in to_review:
            review_routes.queue_review(station, folder)
        url = f"http://127.0.0.1:{port}/?token={gatekeeper.token}"
        print(url, flush=True)
        if browser:
            webbrowser.open(url)
        config = uvicorn.Config(
            make_app(station, gatekeeper), log_level="error", ws="none", proxy_headers=False
        )
        uvicorn.Server(config).run([listener])
