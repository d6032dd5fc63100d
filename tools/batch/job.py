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
from tools.survey.corrections import REVIEW_FILE

RECEIPT = "batch.json"
PARTIAL = ".partial-"
REPLACED = "replaced"  # the folder for results that were made with other settings
MAX_FAULTS = 3  # named in an input's row
PERMISSION_BITS = 0o777


def _plan(source: Path, options: Request) -> Run:
    """The sources of `options` are the files that follow `source`."""
    if is_recording(source):
        if options.fps:
            raise InputError(f"{source}: a recording's frame rate is fixed; give it in a batch without --fps")
        request = ReplayRequest(assignments=_as_assignments(options), lines=options.lines, landmarks=options.landmarks)
        return plan_replay(Recording(source, warn=False), request)
    settings = resolve_settings(dataclasses.replace(options, sources=[source, *options.sources], join=True))
    if any(spec.is_live or (spec.simulated and not settings.scene.seconds) for spec in settings.cameras):
        raise InputError(f"{source}: has live cameras, which never end; a batch takes rigs of files")
    return describe_run(settings, live=False)


def _as_assignments(options: Request) -> list[str]:
    """The flags that a replay takes only as `--set`."""
    values = {
        "species": options.species,
        "record.level": options.record,
        "calibration.file": options.calibration,
        "calibration.pixels": options.pixels,
        "calibration.lens": options.lens,
    }
    for pair in options.meta:
        key, _, text = pair.partition("=")
        values[f"meta.{key}"] = text
    return [f"{key}={json.dumps(str(value))}" for key, value in values.items() if value] + options.assignments


def _fingerprint(source: Path, run: Run) -> str:
    """Of the settings, calibration, species and models, and of each input file's size and time."""
    inputs = [source] if run.replay else [Path(file) for spec in run.settings.cameras for file in spec.files]
    paths: list[Path] = []
    for path in inputs:
        paths += path.rglob("*") if path.is_dir() else [path]
    paths = [path for path in paths if path.name != REVIEW_FILE]
    stamps = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in sorted(paths) if path.is_file()]
    return hashlib.sha256(json.dumps([run.lasting(), stamps, run.versions["wingstream"]]).encode()).hexdigest()


def read_receipt(folder: Path) -> dict[str, Any]:
    """The input, fingerprint and row of the results in a folder. It is empty if there are none."""
    try:
        return dict(json.loads((folder / RECEIPT).read_text("utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def run_job(source: Path, folder: Path, options: Request) -> dict[str, Any]:
    """The input's row of the season's table. The graph's processes end with this worker, even if it is killed."""
    try:
        run = _plan(source, options)
        fingerprint = _fingerprint(source, run)
        receipt = read_receipt(folder)
        if receipt.get("fingerprint") == fingerprint:
            return receipt["row"] | {"status": "kept"}
        return _run_into(folder, source, run, fingerprint) | {"status": "done"}
    except (InputError, RunError, OSError) as error:
        return {"status": "failed", "problem": str(error)}


def _run_into(folder: Path, source: Path, run: Run, fingerprint: str) -> dict[str, Any]:
    partial = Path(tempfile.mkdtemp(prefix=f"{PARTIAL}{folder.name}-", dir=folder.parent))
    try:
        layout.create(partial, run.as_dict())
        Supervisor(assemble(run, partial, source.parent), commands=control_commands(run)).run()
        row = _row(partial)
        receipt = {"input": str(source), "fingerprint": fingerprint, "row": row}
        (partial / RECEIPT).write_text(json.dumps(receipt), "utf-8")
        partial.chmod(folder.parent.stat().st_mode & PERMISSION_BITS)  # A temporary folder is its owner's alone.
        _set_aside(folder)
        partial.rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return row


def _set_aside(folder: Path) -> None:
    """Results made with other settings are kept."""
    if not folder.exists():
        return
    replaced = folder.parent / REPLACED
    replaced.mkdir(exist_ok=True)
    paths = (replaced / f"{folder.name}-{number}" for number in itertools.count(1))
    folder.rename(next(path for path in paths if not path.exists()))


def _row(folder: Path) -> dict[str, Any]:
    """Exports the folder's recording into it, and sums that up."""
    recording = Recording(folder, warn=False)
    *_, summary_path = export_tables(recording, folder)
    summary = json.loads(summary_path.read_text("utf-8"))
    faults = [event["text"] for event in summary["events"] if event["fault"]]
    if summary["problems"] or any(event["kind"] == "unrecorded" for event in summary["events"]):
        raise RunError(f"its results could not all be saved ({(faults + summary['problems'])[0]})")
    animals = gather(recording).animals
    row = {"duration_s": round(summary["frames"] / summary["fps"], 3), "tracks": len(animals.speed)}
    for line, totals in summary["counts"].items():
        row |= {f"{line}_{key}": totals[key] for key in ("out", "in", "net")}
    return row | {
        "median_speed_m_s": _median(animals.speed),
        "median_wingbeat_hz": _median(animals.wingbeat),
        "dropped": sum(camera["dropped"] for camera in summary["cameras"].values()),
        "problem": "; ".join(faults[:MAX_FAULTS]),
    }


def _median(values: list[float]) -> float | None:
    if not np.isfinite(values).any():
        return None
    return round(float(np.nanmedian(values)), 2)
