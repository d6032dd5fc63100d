"""The one table of topics. Routing, publishing and recording all read it."""

from collections.abc import Iterable
from dataclasses import dataclass

from stream import messages as m
from stream.errors import InputError, suggestion


@dataclass(frozen=True)
class Topic:
    name: str
    type: type[m.Message]
    version: int = 1
    folder: str | None = None  # where a recording keeps it
    public: bool = False  # subscribers can have it
    essential: bool = False  # a live run holds it back for a slow node instead of dropping it
    urgent: bool = False  # a live run passes it on at once, not with the next batch
    direct: bool = False  # every run does


TOPICS = {
    topic.name: topic
    for topic in (
        Topic("frames", m.Frame, folder="frames", direct=True),
        Topic("stamps", m.Stamp, folder="results", public=True, essential=True),
        Topic("backgrounds", m.Background, folder="patches"),
        Topic("detections", m.Detections, folder="patches", urgent=True),
        Topic("marked", m.Marked, urgent=True),
        Topic("views", m.View, urgent=True),
        Topic("keyed", m.Keyed, urgent=True),
        Topic("sets", m.ViewSet, urgent=True),
        Topic("calibrations", m.Calibrated, essential=True),
        Topic("paths2d", m.Paths2D),
        Topic("paths3d", m.Paths3D, urgent=True),
        Topic("beats", m.Beats, urgent=True),
        Topic("tracks2d", m.Tracks2D, folder="results", public=True),
        Topic("positions", m.Positions, folder="results", public=True, urgent=True),
        Topic("poses", m.Poses, folder="results", public=True, urgent=True),
        Topic("landmarks2d", m.Landmarks2D, folder="results", public=True),
        Topic("landmarks3d", m.Landmarks3D, folder="results", public=True),
        Topic("sightings", m.Sightings),
        Topic("fits", m.Fits, folder="results", public=True),
        Topic("crossings", m.Crossings, folder="results", public=True, essential=True),
        Topic("previews", m.Preview),
        Topic("watch", m.Watch),
        Topic("requests", m.ChangeRequest),
        Topic("changes", m.Change, folder="log", essential=True, direct=True),
        Topic("custom", m.Custom, folder="custom", public=True),
        Topic("timeouts", m.Timeout, folder="log", essential=True, urgent=True),
        Topic("captures", m.Capture, folder="log", essential=True),
        Topic("shed", m.Shed, folder="log", essential=True),
        Topic("events", m.Event, folder="log", public=True, essential=True),
        Topic("status", m.Status, folder="log", public=True),
    )
}
TOPIC_OF = {topic.type: topic for topic in TOPICS.values()}


def nearest_topic(name: str, known: Iterable[str]) -> str:
    """The table tracks3d.csv has no topic of its own name."""
    return suggestion("poses" if name == "tracks3d" else name, known)


def find_topic(name: str) -> Topic:
    if name not in TOPICS:
        raise InputError(f"there is no topic '{name}'; {nearest_topic(name, TOPICS)}")
    return TOPICS[name]
