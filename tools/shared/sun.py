"""A site's clock and its sun."""

from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

import ephem

from nodes.shared.run.settings import Site

HORIZON = "-0:34"  # Almanacs take the sun's upper edge, and 34 minutes of arc for refraction.
NOON = time(12)


def zone_of(site: Site) -> tzinfo | None:
    """The one that was given, or that of the place. None stands for this computer's."""
    if site.time_zone:
        return ZoneInfo(site.time_zone)
    if site.latitude is None or site.longitude is None:
        return None
    import tzfpy

    name = tzfpy.get_tz(site.longitude, site.latitude)
    return ZoneInfo(name) if name else None


def on_the_clock(day: date, clock: time, zone: tzinfo | None) -> datetime:
    """In UTC, as Python subtracts two times of one zone by their clock faces, which is wrong when the clocks change."""
    return datetime.combine(day, clock, zone).astimezone(UTC)


def evening_of(moment: datetime, zone: tzinfo | None) -> date:
    """A night runs from noon to noon, and has the date of its evening."""
    local = moment.astimezone(zone)
    return local.date() - timedelta(days=local.time() < NOON)


def sun_time(site: Site, evening: date, rising: bool = False) -> datetime | None:
    """The sunset of that night, or the sunrise that ends it, in UTC. None if the sun stays up, or down."""
    observer = ephem.Observer()
    observer.lat, observer.lon = str(site.latitude), str(site.longitude)
    observer.horizon, observer.pressure = HORIZON, 0
    observer.date = on_the_clock(evening, NOON, zone_of(site)).replace(tzinfo=None)
    try:
        found = observer.next_rising(ephem.Sun()) if rising else observer.next_setting(ephem.Sun())
    except ephem.CircumpolarError:
        return None
    return found.datetime().replace(tzinfo=UTC)
