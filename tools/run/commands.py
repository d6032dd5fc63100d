"""What a running graph can be asked to do, each as the messages that do it."""

from typing import Any

from nodes.shared.run.description import PACE, Run
from nodes.shared.run.settings import Settings
from stream.config.rig import validate
from stream.errors import InputError, suggestion
from stream.messages import Capture, ChangeRequest, Event, Message, Watch
from stream.runtime.supervisor import Commands
from stream.transport.codec import Packet

MAX_NOTE_CHARACTERS = 10_000
CHANGEABLE = {
    "segment.sensitivity": "Sensitivity",
    "segment.seed_sigma": "Threshold",
    "segment.ignore": "Ignored regions",
    "count.lines": "Counting lines",
}


def control_commands(run: Run) -> Commands:
    def note(text: str) -> list[Message]:
        if not isinstance(text, str) or not text.strip() or len(text) > MAX_NOTE_CHARACTERS:
            raise InputError(f"a note needs some text, of at most {MAX_NOTE_CHARACTERS} characters")
        return [Event(kind="note", text=text)]

    def record(on: bool) -> list[Message]:
        if not run.has_frames:
            raise InputError("this replay has no full frames to record")
        return [Capture(on=bool(on))]

    def trigger(first: int, last: int) -> list[Message]:
        frame = max(int(first), 1)
        return [Capture(frame=frame, time_s=frame / run.fps, on=True, last_frame=int(last))]

    def watch(on: bool) -> list[Message]:
        return [Watch(on=bool(on))]

    def change(key: str, value: Any) -> list[Message]:
        return _change(run, key, value)

    def pace(paused: bool, time_s: float = 0.0) -> list[Message]:
        if not run.replay:
            raise InputError("only a replay can be paused")
        return [ChangeRequest(key=PACE, value=[bool(paused), float(time_s)])]

    def relay(wire: bytes) -> list[Message]:
        return [Packet.from_wire(wire).message]

    def clock(offset_ns: int, round_trip_ns: int) -> list[Message]:
        text = f"the hub's clock is {offset_ns / 1e6:+.3f} ms from this one, give or take {round_trip_ns / 2e6:.3f}"
        return [Event(kind="clock", text=text, data={"offset_ns": offset_ns, "round_trip_ns": round_trip_ns})]

    commands: Commands = {"watch": watch, "change": change, "note": note, "record": record, "trigger": trigger}
    commands["pace"] = pace
    if run.settings.hosts:
        commands |= {"relay": relay, "clock": clock}
    return commands


def amount(key: str, value: float) -> str:
    return f"{value:g} sigma" if key == "segment.seed_sigma" else f"{value:g}"


def _change(run: Run, key: str, value: Any) -> list[Message]:
    """The value is checked as a rig file's would be."""
    section, _, name = key.partition(".")
    if key not in CHANGEABLE:
        raise InputError(f"{key} cannot change during a run; {suggestion(key, CHANGEABLE)}")
    if section == "segment" and not run.has_frames:
        raise InputError("this replay has no full frames, which segmentation needs")
    content = run.settings.model_dump(mode="json")
    content[section][name] = value
    checked = validate(Settings, content, "change").model_dump(mode="json")[section][name]
    shown = f"{len(checked)} now" if isinstance(checked, list) else amount(key, checked)
    return [ChangeRequest(key=key, value=checked), Event(kind="change", text=f"{CHANGEABLE[key]}: {shown}")]
