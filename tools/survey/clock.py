"""The time of day at which each frame was taken, in the site's zone, and the sunset of that night."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

from nodes.shared.run.description import Run
from nodes.shared.run.settings import Site, check_start
from stream.config.rig import validate
from stream.errors import InputError
from stream.recording.reader import Recording
from tools.shared.sun import evening_of, sun_time, zone_of

UNITS_S = {"s": 1, "sec": 1, "": 60, "m": 60, "min": 60, "h": 3600}
BIN_S = (0.1, 86400)  # least and most


@dataclass(frozen=True)
class Terms:
    """What the user says of a survey on the command line. It takes the place of what the recording holds."""

    site: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    time_zone: str | None = None
    start: str | None = None
    bin: str | None = None

    def __post_init__(self) -> None:
        """Faults are told before any work starts."""
        self.at(Site())
        _ = self.bin_s
        try:
            _ = self.start and check_start(self.start)
        except ValueError as error:
            raise InputError(f"--start {self.start}: {error}") from None

    def at(self, site: Site) -> Site:
        given = {"name": self.site, "latitude": self.latitude, "longitude": self.longitude, "time_zone": self.time_zone}
        return validate(
            Site, site.model_dump() | {key: value for key, value in given.items() if value is not None}, "command line"
        )

    @property
    def bin_s(self) -> float | None:
        if self.bin is None:
            return None
        found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([a-z]*)", self.bin.strip().lower())
        if not found or found[2] not in UNITS_S or not BIN_S[0] <= float(found[1]) * UNITS_S[found[2]] <= BIN_S[1]:
            raise InputError(f"--bin {self.bin}: give a length such as 30s, 5min or 1h")
        return float(found[1]) * UNITS_S[found[2]]


@dataclass(frozen=True)
class SurveyClock:
    site: Site
    zero: datetime | None = None  # at time_s 0. Without a zone, it is by the camera's clock.
    source: str = ""  # of that time
    zone: tzinfo | None = None
    sunset_s: float | None = None

    @classmethod
    def of(cls, recording: Recording, terms: Terms) -> "SurveyClock":
        run = Run.of(recording.run)
        site = terms.at(run.settings.site)
        site.name = site.name or run.settings.meta.get("site", "")
        stated, source = _stated_start(recording, run, terms)
        if not stated:
            return cls(site)
        zero = datetime.fromisoformat(stated)
        zone = zone_of(site) or zero.tzinfo
        if zone:  # In UTC, as Python adds to a time in a zone by the clock face.
            zero = (zero if zero.tzinfo else zero.replace(tzinfo=zone)).astimezone(UTC)
        if (first := run.settings.cameras[0]).file:
            zero -= timedelta(seconds=first.offset_frames / run.fps)
        sunset = sun_time(site, evening_of(zero, zone)) if site.latitude is not None else None
        return cls(site, zero, source, zone, (sunset - zero).total_seconds() if sunset else None)

    def at(self, time_s: float) -> datetime | None:
        moment = self.zero and self.zero + timedelta(seconds=time_s)
        return moment.astimezone(self.zone) if moment and self.zone else moment

    def text(self, time_s: float, form: str = "%H:%M:%S") -> str:
        """By the clock if that is known, and else from the start."""
        if moment := self.at(time_s):
            return f"{moment:{form}}".strip()
        return f"{time_s:.1f} s" if time_s < 120 else str(timedelta(seconds=round(time_s)))

    def after_sunset_min(self, time_s: float) -> float | None:
        return None if self.sunset_s is None else round((time_s - self.sunset_s) / 60, 2)

    def describe(self, time_s: float) -> dict[str, Any]:
        moment = self.at(time_s)
        clock = moment and moment.isoformat(timespec="seconds")
        return {"time_s": round(time_s, 3), "clock": clock, "after_sunset_min": self.after_sunset_min(time_s)}


def _stated_start(recording: Recording, run: Run, terms: Terms) -> tuple[str | None, str]:
    """When a file was processed says nothing of when it was filmed."""
    if not run.settings.cameras[0].file and not terms.start:
        starts = (event.data["local"] for event in recording.messages("events") if event.kind == "start")
        return next(starts, None), "the computer's clock"
    if given := terms.start or run.settings.start:
        return given, "the start that was given"
    return run.cameras[0].filmed, "the footage's own time"
