"""The kinds of event by which a run doubts its own count, and the list of those that a run gave."""

from typing import Any

from stream.messages import Event

FROM_TRACKS = {"broken", "brief", "mixed"}
FROM_DETECTIONS = {"faint", "untracked", "restless", "large", "overlap", "shake", "empty"}
KINDS = FROM_TRACKS | FROM_DETECTIONS | {"calibrated"}


class Warnings:
    """One for each camera, kind and line: the latest, with the time at which it was first said."""

    def __init__(self) -> None:
        self._latest: dict[tuple[str, str, str], dict[str, Any]] = {}

    def add(self, event: Event) -> None:
        if is_warning(event):
            subject = event.camera, event.kind, event.data.get("line", "")
            first_s = self._latest[subject]["time_s"] if subject in self._latest else event.time_s
            fields = {key: getattr(event, key) for key in ("camera", "kind", "text", "remedy", "data")}
            self._latest[subject] = {"time_s": first_s, "last_s": event.time_s, **fields}

    def listed(self) -> list[dict[str, Any]]:
        return sorted(self._latest.values(), key=lambda warning: (warning["time_s"], warning["camera"]))


def is_warning(event: Event) -> bool:
    return event.fault and event.kind in KINDS


def warnings_in(events: list[Event]) -> list[dict[str, Any]]:
    warnings = Warnings()
    for event in events:
        warnings.add(event)
    return warnings.listed()
