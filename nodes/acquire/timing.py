"""Turns a camera's frame ids and timestamps into counts of the rig's instants."""

from typing import NamedTuple

GIGE_LAST_ID = 65535  # GigE Vision 1.x goes on at 1
MISSED_TRIGGER = 0.75  # frames by which the timestamps must outrun the ids to be believed instead
LATE_S = 2.0  # A step that outruns the host's clock by more than this is a reset, not a gap.


class Arrival(NamedTuple):
    frame_id: int
    camera_ns: int | None
    host_ns: int


def instants_between(before: Arrival, after: Arrival, fps: float) -> int:
    """1 for consecutive frames, more across lost ones, 0 for a duplicate. Arrival times are the last resort."""
    by_host = (after.host_ns - before.host_ns) / 1e9 * fps
    most = by_host + LATE_S * fps + 1
    by_id = after.frame_id - before.frame_id
    if by_id < 0 and before.frame_id <= GIGE_LAST_ID:
        by_id += GIGE_LAST_ID + (after.frame_id == 0)
    by_time = -1.0
    if after.camera_ns is not None and before.camera_ns is not None:
        by_time = (after.camera_ns - before.camera_ns) / 1e9 * fps
    if by_id == 0 and (by_time == 0 or (by_time < 0 and after.frame_id > 0)):
        return 0
    id_holds, time_holds = 0 < by_id <= most, 0 < by_time <= most
    if time_holds and (not id_holds or abs(by_time - by_id) >= MISSED_TRIGGER):
        return max(round(by_time), 1)
    return by_id if id_holds else max(round(by_host), 1)
