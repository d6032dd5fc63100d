"""What a running graph can be asked to do, each as the messages that do it."""

from typing import Any

from stream.errors import InputError
from stream.messages import Capture, Event, Message
from stream.supervisor import Commands

MAX_NOTE_CHARACTERS = 10_000


def control_commands(run: dict[str, Any]) -> Commands:
    def note(text: str) -> list[Message]:
        if not isinstance(text, str) or not text.strip() or len(text) > MAX_NOTE_CHARACTERS:
            raise InputError(f"a note needs some text, of at most {MAX_NOTE_CHARACTERS} characters")
        return [Event(kind="note", text=text)]

    def record(on: bool) -> list[Message]:
        if run.get("replay", {}).get("level", "full") != "full":
            raise InputError("this replay has no full frames to record")
        return [Capture(on=bool(on))]

    def trigger(first: int, last: int) -> list[Message]:
        frame = max(int(first), 1)
        return [Capture(frame=frame, time_s=frame / run["fps"], on=True, last_frame=int(last))]

    return {"note": note, "record": record, "trigger": trigger}
