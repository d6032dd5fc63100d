"""The web server, in a thread of its own.

A page asks for each update when it has drawn the last. So a slow or stalled viewer has nothing queued for it,
and never sees anything but the present.
"""

import asyncio
import contextlib
import json
import math
import socket
import struct
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from aiohttp import WSMsgType, web

from nodes.monitor.access import guard
from stream.errors import InputError

PAGE = Path(__file__).parent / "page"
TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
UPDATE_S = 0.1  # the least time between a page's updates
HEARTBEAT_S = 20.0  # between pings, which find a page that has gone without closing
FINAL_TIMEOUT_S = 1.0  # for which a stalled page may hold up the end of a run
MAX_REQUEST_BYTES = 256 << 10
WATCHING_S = 3.0  # after its last request, a page no longer counts as watching
MAX_VIEWERS = 32
DEFAULT_PORT = 8642


def pack_update(update: dict[str, Any]) -> bytes:
    """The length of some JSON, the JSON, and then the bytes and float32 arrays to which it points."""
    blobs = bytearray()

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(inner) for key, inner in value.items()}
        if isinstance(value, list):
            if value and type(value[0]) is type(value[-1]) is int:  # Track numbers and counts need no walk.
                return value
            return [plain(inner) for inner in value]
        if isinstance(value, bytes | np.ndarray):
            data = value if isinstance(value, bytes) else value.astype("<f4").tobytes()
            start = len(blobs)
            blobs.extend(data)
            return {"$bytes" if isinstance(value, bytes) else "$floats": [start, len(blobs)]}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    text = json.dumps(plain(update)).encode()
    return struct.pack("<I", len(text)) + text + blobs


def listen(host: str, port: int | None) -> socket.socket:
    """Without a port, the usual one if it is free, so that an open page finds the next run."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is None:
        with contextlib.suppress(OSError):
            return socket.create_server((host, DEFAULT_PORT), family=family)
    try:
        return socket.create_server((host, port or 0), family=family)
    except OSError as error:
        raise InputError(
            f"--monitor {host}:{port}: {error.strerror}; give an address of this machine and a free port"
        ) from None


class Server:
    """`update(request)` gives what a page asked for; `control(command)` steers the run. Both may block briefly."""

    def __init__(
        self,
        host: str,
        port: int | None,
        token: str,
        update: Callable[[dict[str, Any]], dict[str, Any]],
        control: Callable[[dict[str, Any]], None],
    ) -> None:
        self._update = update
        self._control = control
        self._socket = listen(host, port)
        self.port: int = self._socket.getsockname()[1]
        self._asked_s: dict[web.WebSocketResponse, float] = {}
        self._app = web.Application(middlewares=[guard(host, token)])
        self._app.add_routes([web.get("/live", self._live), web.get("/", self._file), web.get("/{name}", self._file)])
        self._loop = asyncio.new_event_loop()
        self._loop.run_until_complete(self._open())
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    @property
    def viewers(self) -> int:
        return sum(time.monotonic() - asked_s < WATCHING_S for asked_s in list(self._asked_s.values()))

    def send_final(self, update: dict[str, Any]) -> None:
        with contextlib.suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(self._broadcast(pack_update(update)), self._loop).result(FINAL_TIMEOUT_S)

    async def _open(self) -> None:
        runner = web.AppRunner(self._app, access_log=None)
        await runner.setup()
        await web.SockSite(runner, self._socket).start()

    async def _broadcast(self, data: bytes) -> None:
        await asyncio.gather(*(page.send_bytes(data) for page in self._asked_s), return_exceptions=True)

    async def _file(self, request: web.Request) -> web.Response:
        files = {path.name: path for path in PAGE.iterdir() if path.suffix in TYPES}
        if (path := files.get(request.match_info.get("name", "index.html"))) is None:
            raise web.HTTPNotFound
        return web.Response(body=path.read_bytes(), content_type=TYPES[path.suffix], charset="utf-8")

    async def _live(self, request: web.Request) -> web.WebSocketResponse:
        if len(self._asked_s) >= MAX_VIEWERS:
            raise web.HTTPServiceUnavailable(text="Too many viewers.")
        page = web.WebSocketResponse(compress=False, max_msg_size=MAX_REQUEST_BYTES, heartbeat=HEARTBEAT_S)
        await page.prepare(request)
        self._asked_s[page] = 0.0
        try:
            with contextlib.suppress(ConnectionError):
                async for message in page:
                    if message.type is WSMsgType.TEXT:
                        await page.send_bytes(pack_update(await self._answer(page, message.data)))
        finally:
            del self._asked_s[page]
        return page

    async def _answer(self, page: web.WebSocketResponse, text: str) -> dict[str, Any]:
        try:
            asked = json.loads(text)
            if "command" in asked:
                await asyncio.to_thread(self._control, asked)
                return {"done": asked["command"]}
            await asyncio.sleep(self._asked_s[page] + UPDATE_S - time.monotonic())
            self._asked_s[page] = time.monotonic()
            return self._update(asked)
        except InputError as error:
            return {"refused": str(error)}
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
            return {"refused": "That is not a request that the monitor understands."}
