"""Wingstream's public interface: subscribe to a run, open a recording, or write a node."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stream.client import subscribe
    from stream.errors import InputError
    from stream.messages import (
        Crossings,
        Custom,
        Detections,
        Event,
        Fits,
        Frame,
        Landmarks2D,
        Landmarks3D,
        Poses,
        Positions,
        Stamp,
        Tracks2D,
    )
    from stream.node import Context, Node
    from stream.recording.reader import Recording, open_recording

__all__ = [
    "Context",
    "Crossings",
    "Custom",
    "Detections",
    "Event",
    "Fits",
    "Frame",
    "InputError",
    "Landmarks2D",
    "Landmarks3D",
    "Node",
    "Poses",
    "Positions",
    "Recording",
    "Stamp",
    "Tracks2D",
    "open_recording",
    "subscribe",
]
_HOMES = {
    "subscribe": "client",
    "InputError": "errors",
    "Context": "node",
    "Node": "node",
    "Recording": "recording.reader",
    "open_recording": "recording.reader",
}


def __getattr__(name: str) -> Any:
    """Names load on first use, so that `wingstream --help` imports nothing heavy."""
    if name not in __all__:
        raise AttributeError(f"module 'stream' has no attribute '{name}'")
    return getattr(importlib.import_module(f"stream.{_HOMES.get(name, 'messages')}"), name)
