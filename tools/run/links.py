"""Where the monitor listens, and the links that open it."""

import secrets
import socket
from typing import Any

import psutil

from stream.errors import InputError

EVERYWHERE = ("0.0.0.0", "::")
MAX_PORT = 65535
TOKEN_BYTES = 16


def monitor_settings(address: str | None, by_default: bool) -> dict[str, Any] | None:
    """The monitor's own settings, or None for no monitor. They stay out of the rig, so no recording holds the token."""
    if address is None:
        return {"host": "127.0.0.1", "port": None, "token": ""} if by_default else None
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) > MAX_PORT:
        raise InputError(f"--monitor {address}: expected HOST:PORT, such as 0.0.0.0:8642 for a phone on any network")
    return {"host": host.strip("[]"), "port": int(port), "token": secrets.token_urlsafe(TOKEN_BYTES)}


def links(monitor: dict[str, Any], port: int) -> list[str]:
    host = monitor["host"]
    hosts = _own_addresses(ipv6=":" in host) if host in EVERYWHERE else [host]
    query = f"?token={monitor['token']}" if monitor["token"] else ""
    return [f"http://{_bracketed(host)}:{port}/{query}" for host in hosts]


def _own_addresses(ipv6: bool) -> list[str]:
    """Those that a phone can reach come first. A browser cannot open one that is bound to an interface by %."""
    family = socket.AF_INET6 if ipv6 else socket.AF_INET
    hosts = []
    for addresses in psutil.net_if_addrs().values():
        hosts += [entry.address for entry in addresses if entry.family == family and "%" not in entry.address]
    return sorted(hosts, key=lambda host: host.startswith(("127.", "::1")))


def _bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host
