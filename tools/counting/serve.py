"""Serves one of the survey's pages, by the monitor's rules, until its work is done or the user stops it."""

import asyncio
import json
import sys
import threading
import webbrowser
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aiohttp import web
from pydantic import ValidationError

from nodes.monitor.access import guard
from nodes.monitor.server import MAX_REQUEST_BYTES, TYPES, listen
from nodes.monitor.server import PAGE as MONITOR_PAGE
from stream.errors import InputError
from tools.run.links import links, monitor_settings
from tools.run.signals import on_stop_signals

PAGE = Path(__file__).parent / "page"
POLL_S = 0.1
Handler = Callable[[dict[str, Any]], Any]


def serve(page: str, handlers: dict[str, Handler], done: threading.Event, address: str | None, title: str) -> None:
    """Each handler answers a POST of JSON to /api/NAME."""
    settings = monitor_settings(address, by_default=True)
    assert settings
    files = {path.name: path for path in (*PAGE.iterdir(), MONITOR_PAGE / "dom.js") if path.suffix in TYPES}

    async def file(request: web.Request) -> web.Response:
        if (path := files.get(request.match_info.get("name", page))) is None:
            raise web.HTTPNotFound
        return web.Response(body=path.read_bytes(), content_type=TYPES[path.suffix], charset="utf-8")

    async def answer(request: web.Request) -> web.Response:
        if not (handler := handlers.get(request.match_info["name"])) or request.content_type != "application/json":
            raise web.HTTPNotFound
        try:
            return web.json_response(await asyncio.to_thread(handler, dict(json.loads(await request.read()))))
        except InputError as error:
            return web.json_response({"refused": str(error)}, status=400)
        except (ValidationError, ValueError, KeyError, TypeError, OverflowError):
            return web.json_response({"refused": "That is not a request that this page makes."}, status=400)

    async def run() -> None:
        app = web.Application(
            middlewares=[guard(settings["host"], settings["token"])], client_max_size=MAX_REQUEST_BYTES
        )
        app.add_routes([web.get("/", file), web.get("/{name}", file), web.post("/api/{name}", answer)])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        socket = listen(settings["host"], settings["port"] or 0)
        await web.SockSite(runner, socket).start()
        addresses = links(settings, socket.getsockname()[1])
        print(*(f"{title}: {own}" for own in addresses), sep="\n", file=sys.stderr, flush=True)
        if address is None and sys.stderr.isatty():
            threading.Thread(target=webbrowser.open, args=addresses[:1], daemon=True).start()
        while not done.is_set():
            await asyncio.sleep(POLL_S)
        await runner.cleanup()

    with on_stop_signals(lambda *_: done.set()):
        asyncio.run(run())
