"""The events that account for messages lost on a worker's edges."""

from collections.abc import Iterator

from stream.errors import counted
from stream.messages import Event
from stream.transport.edges import Inbox, Outbox


def take_losses(inboxes: list[Inbox], outboxes: list[Outbox]) -> Iterator[Event]:
    """An event for each edge that has lost messages since the last call."""
    for inbox in inboxes:
        if inbox.malformed:
            yield _take_malformed(inbox)
    for outbox in outboxes:
        if outbox.dropped:
            yield _take_dropped(outbox)


def _take_malformed(inbox: Inbox) -> Event:
    count = inbox.malformed
    inbox.malformed = 0
    return Event(
        kind="overflow",
        text=f"'{inbox.edge.receiver}' skipped {counted(count, 'malformed message')} from '{inbox.edge.sender}'",
        fault=True,
        remedy="Check that every part runs the same release.",
        data={"messages": {"malformed": count}},
    )


def _take_dropped(outbox: Outbox) -> Event:
    edge = outbox.edge
    counts = dict(outbox.dropped)
    outbox.dropped.clear()
    lost = ", ".join(f"{count} {topic}" for topic, count in counts.items())
    return Event(
        kind="overflow",
        text=f"'{edge.receiver}' could not keep up with '{edge.sender}': lost {lost}",
        fault=True,
        remedy="Close other programs, or lower the frame rate.",
        data={"sender": edge.sender, "receiver": edge.receiver, "messages": counts},
    )
