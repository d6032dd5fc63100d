"""The keys that close every socket beyond loopback: CURVE, with a list of those that are allowed."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from stream.config.text import read_yaml
from stream.errors import InputError

ALLOWED = "allowed.yaml"
DOMAIN = "wingstream"
KEY_CHARACTERS = 40  # of a CURVE key in Z85
Socket = zmq.Socket[bytes]
# A cut cable sends no word, so a connection is tested twice a second, and tried again at once.
TIMEOUTS_MS = {zmq.HEARTBEAT_IVL: 500, zmq.HEARTBEAT_TIMEOUT: 2000, zmq.CONNECT_TIMEOUT: 1000, zmq.HANDSHAKE_IVL: 3000}
MAX_MESSAGE_BYTES = 64 << 20


def make_keys(folder: Path, names: list[str]) -> list[Path]:
    """The first name that a folder ever gets is the hub's. A key is never replaced."""
    allowed = _read_allowed(folder) if (folder / ALLOWED).exists() else {}
    for name in names:
        if name in allowed or (folder / f"{name}.key").exists() or names.count(name) > 1:
            raise InputError(f"{folder} already has a key for '{name}', which is never replaced; give another name")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in names:
            public, secret = zmq.curve_keypair()
            allowed[name] = public.decode()
            hub = next(iter(allowed.values()))
            _write(folder / f"{name}.key", "Secret: for this one machine.", {"secret": secret.decode(), "hub": hub})
        _write(folder / ALLOWED, "The public keys that the hub lets in; the first is its own.", allowed)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}); give another folder") from None
    return [*(folder / f"{name}.key" for name in names), folder / ALLOWED]


def _write(path: Path, comment: str, fields: dict[str, str]) -> None:
    with open(path, "w", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(f"# {comment}\n")
        for key, value in fields.items():
            file.write(f"{json.dumps(key)}: {json.dumps(value)}\n")


def _read_allowed(folder: Path) -> dict[str, str]:
    return {str(name): str(key) for name, key in read_yaml(folder / ALLOWED).items()}


@dataclass(frozen=True)
class Key:
    path: Path
    secret: bytes = field(repr=False)
    hub: bytes

    @classmethod
    def read(cls, path: Path) -> "Key":
        if os.name == "posix" and path.exists() and path.stat().st_mode & 0o077:
            raise InputError(f"{path}: others can read this secret key; run chmod 600 on it")
        fields = [str(read_yaml(path).get(name)).encode() for name in ("secret", "hub")]
        if {len(value) for value in fields} != {KEY_CHARACTERS}:
            raise InputError(f"{path}: not a key; give a NAME.key file that 'wingstream keys' made")
        return cls(path, *fields)

    def connect(self, socket: Socket, address: str) -> None:
        self._configure(socket)
        socket.curve_serverkey = self.hub
        socket.curve_publickey = zmq.curve_public(self.secret)
        socket.connect(f"tcp://{address}")

    def serve(self, socket: Socket, address: str) -> ThreadAuthenticator:
        """Binds the socket. Its context must be its own; stop what is returned before ending that."""
        if zmq.curve_public(self.secret) != self.hub:
            raise InputError(f"{self.path}: is not the hub's key; the hub's name must be the first given to 'keys'")
        authenticator = ThreadAuthenticator(socket.context)
        allowed = {key.encode() for key in _read_allowed(self.path.parent).values()}
        authenticator.configure_curve_callback(DOMAIN, _Allowed(allowed))
        authenticator.start()
        self._configure(socket)
        socket.curve_server = True
        socket.zap_domain = DOMAIN.encode()
        try:
            socket.bind(f"tcp://{address}")
        except zmq.ZMQError as error:
            authenticator.stop()
            raise InputError(
                f"cannot listen on {address} ({error.strerror}); check the hub's address and port"
            ) from None
        return authenticator

    def _configure(self, socket: Socket) -> None:
        socket.curve_secretkey = self.secret
        socket.linger = 0
        socket.maxmsgsize = MAX_MESSAGE_BYTES
        for option, value in TIMEOUTS_MS.items():
            socket.setsockopt(option, value)


@dataclass(frozen=True)
class _Allowed:
    keys: set[bytes]

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self.keys
