"""Each line's crossings as they were measured, and the time for which it was not observed."""

import heapq
from dataclasses import dataclass, field

import numpy as np

from nodes.shared.run.description import Run
from stream.messages import Array, Crossings
from stream.recording.reader import Recording
from tools.shared.shapes import counting_shapes

CROSSING = np.dtype([("frame", "i8"), ("track", "i8"), ("direction", "i8")])
ADDED = -1  # in the place of a track, for a crossing that a person added


@dataclass(frozen=True)
class Counted:
    name: str
    camera: str  # empty for a plane
    fps: float
    frames: range  # of the whole run
    crossings: Array  # of CROSSING, in order of time
    gaps: Array  # (n, 2): the first frame that was not observed, and the next that was

    @property
    def unobserved_s(self) -> float:
        return float(np.diff(self.gaps).sum() / self.fps)

    def observed_before(self, frames: Array) -> Array:
        """The number of frames that were observed before each of these."""
        frames = np.clip(frames, self.frames.start, self.frames.stop)
        lost = np.cumsum(np.diff(self.gaps, axis=1, prepend=self.gaps[:, :1]).ravel())
        return frames - self.frames.start - (np.interp(frames, self.gaps.ravel(), lost) if len(lost) else 0)


def totals_of(crossings: Array) -> dict[str, int]:
    out, back = (int((crossings["direction"] == way).sum()) for way in (1, -1))
    return {"out": out, "in": back, "net": out - back}


@dataclass
class _Line:
    camera: str
    last_frame: int
    reports: list[Crossings] = field(default_factory=list)  # that hold a crossing
    gaps: list[list[int]] = field(default_factory=list)

    def add_gap(self, first: int, stop: int) -> None:
        if self.gaps and first <= self.gaps[-1][1]:
            self.gaps[-1][1] += max(stop - first, 0)
        elif stop > first:
            self.gaps.append([first, stop])


def read_counts(recording: Recording) -> dict[str, Counted]:
    """A gap lies somewhere between two of a line's reports, which are at most a quarter of a second apart."""
    run = Run.of(recording.run)
    firsts = [next(recording.messages("stamps", camera=camera), None) for camera in run.names]
    start = min((stamp.frame for stamp in firsts if stamp), default=0)
    lines: dict[str, _Line] = {}
    cameras = dict.fromkeys(shape["camera"] for shape in counting_shapes(recording))  # The others need not be read.
    readers = [
        recording.messages("crossings", camera=own) for own in ([None] if run.settings.count.planes else cameras)
    ]
    for report in heapq.merge(*readers, key=lambda report: report.time_s):
        line = lines.get(report.line) or lines.setdefault(report.line, _Line(report.camera, start - 1))
        line.add_gap(line.last_frame + 1, report.frame + 1 - report.observed_frames)
        line.last_frame = max(line.last_frame, report.frame)
        if len(report.track):
            line.reports.append(report)
    stop = max((line.last_frame + 1 for line in lines.values()), default=start)
    for camera in run.names:  # Frames at the very end may have been taken, but not observed.
        stop = max(
            [stop, *(stamp.frame + 1 for stamp in recording.messages("stamps", camera=camera, from_s=stop / run.fps))]
        )
    counts = {}
    for name, line in lines.items():
        line.add_gap(line.last_frame + 1, stop)
        sizes = [len(report.track) for report in line.reports]
        crossings = np.zeros(sum(sizes), CROSSING)
        if sizes:
            crossings["frame"] = np.repeat([report.frame for report in line.reports], sizes)
            crossings["track"] = np.concatenate([report.track for report in line.reports])
            crossings["direction"] = np.concatenate([report.direction for report in line.reports])
        counts[name] = Counted(
            name, line.camera, run.fps, range(start, stop), crossings, np.array(line.gaps, int).reshape(-1, 2)
        )
    return counts
