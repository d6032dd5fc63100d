"""Goes on with a run of files that was interrupted.

The rest is run into a folder of its own, from early enough that every stage has settled by the seam, and the two
recordings are then spliced there.
"""

import dataclasses
import math
import shlex
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

from nodes.shared.run.description import Resume, Run
from nodes.shared.totals import Totals
from stream.errors import InputError, RunError, plain, warn
from stream.recording.pictures import GROUP_NS
from stream.recording.reader import Recording, is_recording
from tools.run.splice import last_time_s, recover, splice
from tools.shared.growing import Growing, as_it_is

REST = ".rest"  # inside the interrupted recording
UNSETTLED_FRAMES = 64  # before an interruption, in which tracks and crossings were ended early
SETTLING_S = 60.0  # Backgrounds, clutter maps and thresholds have learnt the scene by then.
SETTLING_MEMORIES = 5  # of the background, if that is longer


def is_interrupted(folder: Path, run: Run) -> bool:
    """Whether the folder holds a part of just this run."""
    recover(folder)
    if run.live or run.loops > 1 or not all(spec.file for spec in run.settings.cameras) or not is_recording(folder):
        return False
    recording = as_it_is(folder)
    if isinstance(recording, Growing) or Run.of(recording.run).lasting() != run.lasting():
        return False
    if is_recording(folder / REST) and isinstance(as_it_is(folder / REST), Growing):
        return False
    return not _is_finished(recording) and not any(recording.messages("changes"))


def _is_finished(recording: Recording) -> bool:
    ends = [event for event in recording.messages("events") if event.kind == "end"]
    return bool(ends) and not (recording.cut or ends[-1].fault or ends[-1].data.get("stopped"))


def resume(folder: Path, run: Run, launch: Callable[[Run, Path], object]) -> None:
    _take_rest(folder)
    recording = Recording(folder, warn=False)
    if _is_finished(recording):
        return
    group_s = GROUP_NS / 1e9  # Full frames are coded in groups, which must stay whole.
    seam_s = max(math.floor((last_time_s(recording) - UNSETTLED_FRAMES / run.fps) / group_s) * group_s, 0)
    settling_s = max(SETTLING_S, SETTLING_MEMORIES * run.settings.segment.memory_s)
    first = max(round((seam_s - settling_s) * run.fps), 0)
    parts = {}
    for event in recording.messages("events"):
        if event.kind == "file" and event.frame <= first and _keeps_step(run, index := run.names.index(event.camera)):
            offset = round(run.settings.cameras[index].offset_frames)
            parts[event.camera] = event.data["part"], event.data["clock_s"], event.frame - offset
    warn(f"{folder} holds this run up to {seam_s:.0f} s, where it was interrupted; going on from there")
    try:
        launch(dataclasses.replace(run, resume=Resume(frame=first, seam_s=seam_s, parts=parts)), folder / REST)
    finally:
        _take_rest(folder)
    totals = Totals(run.fps)
    for report in Recording(folder, warn=False).messages("crossings"):
        totals.add(report)
    counts = "".join(f"Net count across {name}: {line.totals()['net']}. " for name, line in totals.items())
    print(plain(f"{counts}Next: wingstream export {shlex.quote(str(folder))} --to FOLDER"), file=sys.stderr)


def _keeps_step(run: Run, index: int) -> bool:
    """Whether a camera's frames are the rig's, so that it can begin with a later file. Others read from the start."""
    camera = run.cameras[index]
    return (camera.own_fps or run.fps, camera.start_s, camera.rate) == (run.fps, 0, 1) and camera.frames_a_picture <= 1


def _take_rest(folder: Path) -> None:
    """One that did not get as far as its seam holds nothing new."""
    if is_recording(folder / REST):
        try:
            rest = Recording(folder / REST, warn=False)
            seam_s = rest.run["resume"]["seam_s"]
            if last_time_s(rest) > seam_s:
                splice(Recording(folder, warn=False), rest, seam_s)
        except InputError:
            pass  # It was cut before it could describe itself.
        except OSError as error:
            raise RunError(
                f"{folder}: its two parts cannot be joined ({error.strerror}); free some space, and run this again"
            ) from None
    shutil.rmtree(folder / REST, ignore_errors=True)
