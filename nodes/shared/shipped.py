"""The rig and species files that come with the package."""

from pathlib import Path

_NODES = Path(__file__).parents[1]
CONFIGS = _NODES / "configs" if (_NODES / "configs").is_dir() else _NODES.parent / "configs"  # a wheel, or a checkout
