"""Who may see and steer a run through the monitor."""

import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src blob: data:; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
}


def _is_ours(host_header: str, bound: str, is_open: bool) -> bool:
    """Another site can point its own name at this machine, so only addresses and our own names pass."""
    try:
        host = urlsplit(f"//{host_header}").hostname or ""
        own = socket.gethostname().lower()
        if host == "localhost" or (is_open and host in (bound.lower(), own, f"{own}.local")):
            return True
        return ipaddress.ip_address(host).is_loopback or is_open
    except ValueError:
        return False


def guard(bound: str, token: str) -> Middleware:
    """With a `token`, it must come in the link, or in the cookie that the link sets."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        if (
            not _is_ours(host, bound, bool(token))
            or request.headers.get("Origin", f"http://{host}") != f"http://{host}"
        ):
            raise web.HTTPForbidden(text="Open the address that the run printed.", headers=HEADERS)
        cookie = f"wingstream-{request.url.port}"
        given = request.query.get("token") or request.cookies.get(cookie, "")
        if token and not hmac.compare_digest(given.encode(errors="replace"), token.encode()):
            raise web.HTTPForbidden(text="Open the link, or scan the code, that the run printed.", headers=HEADERS)
        response = await handler(request)
        if not response.prepared:
            response.headers.update(HEADERS)
            if token and "token" in request.query:
                response.set_cookie(cookie, token, httponly=True, samesite="Strict")
        return response

    return check
