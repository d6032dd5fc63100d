"""The stage that warns of a wrong count."""

from collections import deque
from collections.abc import Iterable, Iterator

from nodes.quality.bodies import Bodies
from nodes.quality.body_signs import Unfound, judge_bodies
from nodes.quality.finding import Finding
from nodes.quality.passages import Passages
from nodes.quality.track_signs import judge_tracks
from nodes.shared.run.description import Run
from nodes.shared.run.settings import Line, Region
from stream.messages import Change, Detections, Event, Message, Tracks2D
from stream.node import Context, Node

LOOKS_HZ = 5.0  # frames whose detections are compared with their tracks
FIRST_LOOKS = 50  # at that rate, so that a short clip can be judged
LATER_FACTOR = 3  # by which the later ones are rarer
WAITING_LOOKS = 64  # for their tracks, at most
BATCH_S = 1.0  # of tracks that are summed up together
JUDGE_EVERY_S = 5.0
AGAIN_S = 600.0  # after which a sign that lasts is told again


class Quality(Node):
    """Detections and changes arrive ahead of their frame's tracks, by an amount that varies. So they wait for them."""

    inputs = ("detections", "tracks2d", "changes")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        run = Run.of(context.run)
        self._shape = run.shapes[context.camera]
        self._lines = run.settings.count.lines
        self._ignored = run.settings.segment.ignore
        self._look_frames = max(round(run.fps / LOOKS_HZ), 1)
        self._batch_frames = max(round(run.fps_of(context.camera) * BATCH_S), 1)
        self._looks: deque[Detections] = deque(maxlen=WAITING_LOOKS)
        self._changes: deque[Change] = deque()
        self._batch: list[Tracks2D] = []
        self._bodies = Bodies(self._shape)
        self._passages = Passages()
        self._unfound: Unfound | None = None if context.restarts else Unfound()
        self._last = Message(frame=-1)
        self._next_look = self._looks_taken = 0
        self._judged_s: float | None = None
        self._told_s: dict[tuple[str, str, bool], float] = {}  # by kind, line, and whether it was a fault

    def process(self, message: Detections | Tracks2D | Change) -> Iterable[Message] | None:
        if isinstance(message, Tracks2D):
            return self._take_tracks(message)
        if isinstance(message, Change):
            self._changes.append(message)
            return None
        if self._unfound:
            self._unfound.add(message)
        if message.frame >= self._next_look:
            self._looks_taken += 1
            factor = LATER_FACTOR if self._looks_taken > FIRST_LOOKS else 1
            self._next_look = message.frame + factor * self._look_frames
            self._looks.append(message)
        return None

    def finish(self) -> Iterator[Message]:
        self._sum_up()
        yield from self._tell(self._unfound.judge() if self._unfound else self._findings(final=True))

    def _take_tracks(self, rows: Tracks2D) -> Iterable[Message] | None:
        if rows.frame != self._last.frame + rows.instants:
            self._sum_up()
        self._last = rows
        self._batch.append(rows)
        if self._unfound and len(rows.track):
            self._unfound = None
            if self._bodies.looks > FIRST_LOOKS:  # A long wait's spots were not measured against an animal.
                self._bodies = Bodies(self._shape)
        while self._looks and self._looks[0].frame <= rows.frame:
            found = self._looks.popleft()
            if found.frame == rows.frame:
                self._bodies.look(found, rows)
        if len(self._batch) >= self._batch_frames:
            self._sum_up()
        if self._judged_s is None:
            self._judged_s = rows.time_s
        if rows.time_s < self._judged_s + JUDGE_EVERY_S:
            return None
        self._judged_s = rows.time_s
        self._sum_up()
        findings = self._findings(final=False)
        if self._unfound:  # Cameras start before dusk, and there is no count to doubt yet.
            findings = (finding._replace(fault=False) for finding in findings)
        return self._tell(findings)

    def _sum_up(self) -> None:
        if self._batch:
            self._passages.add(self._batch)
            self._batch = []
        while self._changes and self._changes[0].frame <= self._last.frame:
            self._change(self._changes.popleft())

    def _change(self, change: Change) -> None:
        """What was seen with other settings says nothing of these."""
        if change.key == "count.lines":
            self._lines = [Line(**line) for line in change.value]
            return
        if change.key == "segment.ignore":
            self._ignored = [Region(**region) for region in change.value]
        self._bodies = Bodies(self._shape)
        self._passages = Passages()

    def _findings(self, final: bool) -> Iterator[Finding]:
        camera = self.context.camera
        lines = [line for line in self._lines if line.camera == camera]
        yield from judge_bodies(self._bodies, lines, self._ignored, camera, final)
        yield from judge_tracks(self._passages.recent, lines, self._shape, final)

    def _tell(self, findings: Iterable[Finding]) -> list[Message]:
        camera, now_s = self.context.camera, self._last.time_s
        events: list[Message] = []
        for finding in findings:
            subject = finding.kind, finding.data.get("line", ""), finding.fault
            if subject in self._told_s and (not finding.fault or now_s < self._told_s[subject] + AGAIN_S):
                continue
            self._told_s[subject] = now_s
            figures = {key: round(float(v), 3) if isinstance(v, float) else v for key, v in finding.data.items()}
            said = finding._replace(text=f"{camera}: {finding.text}", data=figures, fault=bool(finding.fault))
            events.append(Event(frame=max(self._last.frame, 0), time_s=now_s, camera=camera, **said._asdict()))
        return events
