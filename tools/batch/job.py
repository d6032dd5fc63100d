"""One input of a batch, as a Dask worker runs it. Its results appear whole or not at all."""

import dataclasses
import hashlib
import itertools
import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from nodes.shared.run.description import Run
from stream.errors import InputError, RunError
from stream.recording import layout
from stream.recording.reader import Recording, is_recording
from stream.runtime.supervisor import Supervisor
from tools.recordings.export.tables import export_tables
from tools.recordings.report.gather import gather
from tools.run.assemble import assemble
from tools.run.commands import control_commands
from tools.run.describe import describe_run
from tools.run.replay import ReplayRequest, plan_replay
from tools.run.request import Request, resolve_settings

RECEIPT = "batch.json"
PARTIAL = ".partial-"
PASSING = ("started_utc", "started_local", "time_zone", "versions", "replay")


def _plan(source: Path, options: Request) -> Run:
    if is_recording(source):
        if options.fps:
            raise InputError(f"{source}: a recording's frame rate is fixed; give it in a batch without --fps")
        named = {"species": options.species, "record.level": options.record, "calibration.file": options.calibration}
        named |= {"calibration.pixels": options.pixels, "calibration.lens": options.lens}
        named |= {f"meta.{key}": value for key, _, value in (pair.partition("=") for pair in options.meta)}
        changes = [f"{key}={json.dumps(str(value))}" for key, value in named.items() if value] + options.assignments
        return plan_replay(
            Recording(source, warn=False),
            ReplayRequest(assignments=changes, lines=options.lines, landmarks=options.landmarks),
        )
    settings = resolve_settings(dataclasses.replace(options, sources=[source]))
    if any(spec.genicam or (spec.simulated and not settings.scene.seconds) for spec in settings.cameras):
        raise InputError(f"{source}: has live cameras, which never end; a batch takes rigs of files")
    return describe_run(settings, live=False)


def _fingerprint(source: Path, run: dict[str, Any]) -> str:
    """Of the settings, calibration, species and models, and of each input file's size and time."""
    roots = [source] if "replay" in run else [Path(c["file"]) for c in run["rig"]["cameras"] if c["file"]]
    files = sorted(file for root in roots for file in (root.rglob("*") if root.is_dir() else [root]) if file.is_file())
    stamps = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    lasting = {key: value for key, value in run.items() if key not in PASSING}
    return hashlib.sha256(json.dumps([lasting, stamps, run["versions"]["wingstream"]]).encode()).hexdigest()


def read_receipt(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / RECEIPT).read_text("utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def run_job(source: Path, folder: Path, options: Request) -> dict[str, Any]:
    """The input's row of the season's table. The graph's processes end with this worker, even if it is killed."""
    try:
        run, before = _plan(source, options), read_receipt(folder)
        if before.get("fingerprint") == (fingerprint := _fingerprint(source, run.as_dict())):
            return before["row"] | {"status": "kept"}
        partial = Path(tempfile.mkdtemp(prefix=f"{PARTIAL}{folder.name}-", dir=folder.parent))
        try:
            layout.create(partial, run.as_dict())
            Supervisor(assemble(run, partial, source.parent), commands=control_commands(run)).run()
            row = _row(partial)
            (partial / RECEIPT).write_text(
                json.dumps({"input": str(source), "fingerprint": fingerprint, "row": row}), "utf-8"
            )
            partial.chmod(folder.parent.stat().st_mode & 0o777)
            _set_aside(folder)
            partial.rename(folder)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    except (InputError, RunError, OSError) as error:
        return {"status": "failed", "problem": str(error)}
    return row | {"status": "done"}


def _set_aside(folder: Path) -> None:
    """Results made with other settings are kept."""
    if folder.exists():
        (earlier := folder.parent / "replaced").mkdir(exist_ok=True)
        folder.rename(next(path for n in itertools.count(1) if not (path := earlier / f"{folder.name}-{n}").exists()))


def _row(folder: Path) -> dict[str, Any]:
    recording = Recording(folder, warn=False)
    summary, animals = json.loads(export_tables(recording, folder)[-1].read_text("utf-8")), gather(recording).animals
    faults = [event["text"] for event in summary["events"] if event["fault"]]
    if summary["problems"] or any(event["kind"] == "unrecorded" for event in summary["events"]):
        raise RunError(f"its results could not all be saved ({(faults + summary['problems'])[0]})")
    row = {"duration_s": round(summary["frames"] / summary["fps"], 3), "tracks": len(animals.speed)}
    row |= {f"{line}_{key}": totals[key] for line, totals in summary["counts"].items() for key in ("out", "in", "net")}
    for name, values in (("median_speed_m_s", animals.speed), ("median_wingbeat_hz", animals.wingbeat)):
        row[name] = round(float(np.nanmedian(values)), 2) if np.isfinite(values).any() else None
    return row | {
        "dropped": sum(camera["dropped"] for camera in summary["cameras"].values()),
        "problem": "; ".join(faults[:3]),
    }
