"""Unattended nights: waits for each one's start, and makes a recording of it."""

import itertools
import time as clock
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

from nodes.shared.run.settings import MOMENT, Settings, Site
from stream.errors import InputError, RunError, warn
from tools.run.signals import on_stop_signals
from tools.shared.sun import evening_of, on_the_clock, sun_time, zone_of

DAY = timedelta(days=1)
LOOK_S = 0.2  # between looks at the clock, which may be set meanwhile
RETRY_S = 10.0  # after a start that failed, as a camera may be switched on late
YEAR_NIGHTS = 366  # within which the sun sets somewhere in a year, even at a pole


class Night(NamedTuple):
    evening: date
    start: datetime
    stop: datetime


def _next(moment: str, site: Site, after: datetime) -> datetime:
    """The first time after `after` at which it comes."""
    parts = MOMENT.fullmatch(moment)
    assert parts
    zone = zone_of(site)
    for day in (evening_of(after, zone) + number * DAY for number in range(-1, YEAR_NIGHTS)):
        if parts["sun"]:
            found = sun_time(site, day, rising=parts["sun"] == "sunrise")
            found = found and found + timedelta(minutes=int((parts["minutes"] or "0").replace(" ", "")))
        else:
            found = on_the_clock(day, time(int(parts["hour"]), int(parts["minute"]), int(parts["second"] or 0)), zone)
        if found and found > after:
            return found
    raise InputError(f"schedule: there is no {parts['sun']} at this site; give a time such as 19:30")


def nights(settings: Settings, now: datetime) -> Iterator[Night]:
    """From the one that is under way, or else the next. Without a start, there is one, and it starts now."""
    schedule, site = settings.schedule, settings.site
    assert schedule.stop
    if not schedule.start:
        yield Night(evening_of(now, zone_of(site)), now, _next(schedule.stop, site, now))
        return
    start = now - DAY
    while True:
        start = _next(schedule.start, site, start)
        stop = _next(schedule.stop, site, start)
        if stop > now:
            yield Night(evening_of(start, zone_of(site)), start, stop)


def run_nights(settings: Settings, out: Path, record: Callable[[Path, datetime], bool]) -> None:
    """`record(folder, until)` makes one recording, and says whether the user stopped it."""
    zone = zone_of(settings.site)
    missed = []
    stopped: list[bool] = []

    def wait(until: datetime) -> bool:
        while not stopped and datetime.now(UTC) < until:
            clock.sleep(LOOK_S)
        return not stopped

    with on_stop_signals(lambda: stopped.append(True)):
        for night in itertools.islice(nights(settings, datetime.now(UTC)), settings.schedule.nights):
            start, stop = night.start.astimezone(zone), night.stop.astimezone(zone)
            warn(f"the night of {night.evening} runs from {start:%H:%M} until {stop:%H:%M %Z}")
            failure = "the computer was asleep"
            due = night.start
            while failure and wait(due) and datetime.now(UTC) < night.stop:
                try:
                    if record(_free_folder(out, night.evening), night.stop):
                        return
                    failure = ""
                except (InputError, RunError) as error:
                    if str(error) != failure:
                        warn(f"{error}. It is tried again every {RETRY_S:g} s")
                    failure = str(error)
                    due = min(datetime.now(UTC) + timedelta(seconds=RETRY_S), night.stop)
            if stopped:
                return
            if failure:
                missed.append(str(night.evening))
                warn(f"the night of {night.evening} is missing or incomplete: {failure}")
    if missed:
        raise RunError(f"these nights are missing or incomplete: {', '.join(missed)}")


def _free_folder(out: Path, evening: date) -> Path:
    """A night that is started again, as after a power cut, goes on in a second folder."""
    names = itertools.chain([str(evening)], (f"{evening}-{number}" for number in itertools.count(2)))
    return next(out / name for name in names if not (out / name).exists())
