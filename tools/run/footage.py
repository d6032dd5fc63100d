"""From the files on a command line to cameras: which belong together, and what each camera is called."""

from pathlib import Path
from typing import Any

from nodes.acquire.footage import open_footage
from nodes.acquire.footage.chapters import are_named_in_turn, group, in_order, look_consecutive
from stream.errors import warn


def file_cameras(paths: list[Path], join: bool | None, are_several: bool = False) -> list[dict[str, Any]]:
    """`are_several` says that there is more than one camera, whatever their clocks may suggest."""
    if are_several and join is None and len(group(paths, open_footage)) < 2:
        join = False
    if join and paths:
        ordered = in_order(paths)
        groups = [ordered if all(map(are_named_in_turn, ordered, ordered[1:])) else paths]
    elif join is None and len(paths) == len(set(paths)):
        groups = consecutive(paths)
        if len(groups) > 1 and look_consecutive(paths):
            warn("these files are taken as different cameras; if one camera made them in turn, add --join")
    else:
        groups = [[path] for path in paths]
    names = _names([own[0] for own in groups])
    return [
        {"name": name, "file": str(own[0]), "more_files": list(map(str, own[1:]))}
        for name, own in zip(names, groups, strict=True)
    ]


def consecutive(paths: list[Path]) -> list[list[Path]]:
    groups = group(paths, open_footage)
    for own in groups:
        if len(own) > 1:
            warn(f"{own[0].name} to {own[-1].name} are {len(own)} consecutive files of one camera, and are joined")
    return groups


def _names(paths: list[Path]) -> list[str]:
    """A camera is named by its file. Files of one name are told apart by the nearest folders that differ."""
    names = [path.resolve().name if path.is_dir() else path.stem for path in paths]
    folders = zip(*(reversed(path.resolve().parent.parts[1:]) for path in paths), strict=False)
    choices = (names, *map(list, folders))
    return next((own for own in choices if len({name.casefold() for name in own}) == len(paths)), names)
