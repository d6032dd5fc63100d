"""Where the monitor listens, and the links that open it."""

import secrets
import socket
from typing import Any

import psutil

from stream.errors import InputError

EVERYWHERE = ("0.0.0.0", "::")


def monitor_order(address: str | None, by_default: bool) -> dict[str, Any] | None:
    """The monitor's own settings, or None for no monitor. They stay out of the rig, so no recording holds the token."""
    if address is None:
        return {"host": "127.0.0.1", "port": None, "token": ""} if by_default else None
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--monitor {address}: expected HOST:PORT, such as 0.0.0.0:8642 for a phone on any network")
    return {"host": host.strip("[]"), "port": int(port), "token": secrets.token_urlsafe(16)}


def links(order: dict[str, Any], port: int) -> list[str]:
    """Those that a phone can reach come first."""
    hosts = [order["host"]]
    if order["host"] in EVERYWHERE:
        family = socket.AF_INET6 if ":" in order["host"] else socket.AF_INET
        own = [a.address for addresses in psutil.net_if_addrs().values() for a in addresses if a.family == family]
        hosts = sorted((host for host in own if "%" not in host), key=lambda host: host.startswith(("127.", "::1")))
    query = f"?token={order['token']}" if order["token"] else ""
    return [f"http://{f'[{host}]' if ':' in host else host}:{port}/{query}" for host in hosts]
