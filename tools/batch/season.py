"""Hands a batch's inputs to Dask, and writes the season's table."""

import contextlib
import csv
import dataclasses
import hashlib
import logging
import os
import shutil
import sys
from pathlib import Path
from typing import Any

from nodes.landmarks.model import model_folder
from stream.config.text import read_yaml
from stream.errors import InputError, RunError, plain
from stream.recording.reader import Recording, is_recording
from tools.batch.job import PARTIAL, read_receipt, run_job
from tools.run.request import Request, is_rig_file
from tools.shared.sheets import text_cell, write_whole
from tools.shared.wording import progress

TABLE = "season.csv"
FIRST_COLUMNS = (
    "input",
    "folder",
    "status",
    "duration_s",
    "tracks",
    "median_speed_m_s",
    "median_wingbeat_hz",
    "dropped",
)


def _folders(sources: list[Path], out: Path) -> list[Path]:
    """A stem that another input has, in this call or an earlier one, gets a mark of its own input's path."""
    folders: list[Path] = []
    for source in sources:
        stem = source.name if source.is_dir() else source.stem
        plain_name, marked = out / stem, out / f"{stem}-{hashlib.sha256(bytes(source)).hexdigest()[:6]}"
        taken = stem.casefold() in ["replaced", *(folder.name.casefold() for folder in folders)] or marked.exists()
        folders.append(
            marked
            if taken or (plain_name.exists() and read_receipt(plain_name).get("input") != str(source))
            else plain_name
        )
    return folders


def _cores(source: Path) -> int:
    """About one for every two cameras, and one more for 3D."""
    try:
        cameras = len(
            Recording(source, False).cameras
            if is_recording(source)
            else read_yaml(source)["cameras"]
            if is_rig_file(source)
            else "1"
        )
    except (InputError, KeyError, TypeError):
        cameras = 1
    return 1 + cameras // 2


def _absolute(options: Request) -> Request:
    """Workers have another current folder."""
    models = [
        (camera + equals, model) for camera, equals, model in (flag.rpartition("=") for flag in options.landmarks)
    ]
    return dataclasses.replace(
        options,
        species=os.path.abspath(options.species)
        if options.species and is_rig_file(Path(options.species))
        else options.species,
        calibration=options.calibration and options.calibration.absolute(),
        lens=options.lens and options.lens.absolute(),
        landmarks=[camera + str(model_folder(model).absolute()) for camera, model in models],
    )


def _connect(scheduler: str | None) -> Any:
    """Workers that declare no `cores` are given their number of threads."""
    try:
        from distributed import Client, WorkerPlugin
    except ImportError:
        raise InputError(
            "batch needs Dask; install wingstream[cluster] (in a clone: pip install '.[cluster]')"
        ) from None

    class Cores(WorkerPlugin):
        async def setup(self, worker: Any) -> None:
            if "cores" not in worker.state.total_resources:
                await worker.set_resources(cores=worker.state.nthreads)

    local: dict[str, Any] = {
        "processes": False,
        "n_workers": 1,
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.ERROR,
    }
    try:
        client = Client(scheduler, timeout=15) if scheduler else Client(**local, memory_limit=0)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {scheduler}: does not answer ({error}); give the address that it printed"
        ) from None
    client.register_plugin(Cores(), name="wingstream-cores")
    if not client.scheduler_info()["workers"]:
        print("Waiting for a Dask worker", file=sys.stderr)
        client.wait_for_workers(1)
    return client


def run_season(inputs: list[Path], out: Path, options: Request, scheduler: str | None) -> None:
    sources, out, options = (
        list(dict.fromkeys(Path(os.path.abspath(path)) for path in inputs)),
        out.absolute(),
        _absolute(options),
    )
    folders = _folders(sources, out)
    with _connect(scheduler) as client:
        from distributed import as_completed

        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{out}: cannot be written ({error.strerror}); give another --out") from None
        workers = client.scheduler_info()["workers"].values()
        most = max(worker["resources"].get("cores", worker["nthreads"]) for worker in workers)
        rows = {
            client.submit(
                run_job, source, folder, options, pure=False, resources={"cores": min(_cores(source), most)}
            ): {
                "input": str(source),
                "folder": folder.name,
            }
            for source, folder in zip(sources, folders, strict=True)
        }
        for _, job in zip(progress(sources, "Inputs"), as_completed(list(rows)), strict=True):
            rows[job] |= (
                job.result() if job.status == "finished" else {"status": "failed", "problem": repr(job.exception())}
            )
            print(
                plain(" ".join(str(rows[job].get(key, "")) for key in ("status", "folder", "problem"))), file=sys.stderr
            )
    for partial in (
        path for path in out.glob(f"{PARTIAL}*") if any(path.name.startswith(f"{PARTIAL}{f.name}-") for f in folders)
    ):
        shutil.rmtree(partial, ignore_errors=True)  # of workers that were killed
    _write_table(list(rows.values()), out)
    if failed := sum(row["status"] == "failed" for row in rows.values()):
        raise RunError(f"{failed} of {len(rows)} inputs failed; see {out / TABLE}")


def _write_table(rows: list[dict[str, Any]], out: Path) -> None:
    """It lists the folder's earlier inputs too, and those that failed until they succeed."""
    receipts = {
        path.name: read_receipt(path) for path in sorted(out.iterdir()) if path.name not in [r["folder"] for r in rows]
    }
    rows += [{"input": r["input"], "folder": name, "status": "kept", **r["row"]} for name, r in receipts.items() if r]
    with (
        contextlib.suppress(OSError, ValueError, KeyError, csv.Error),
        (out / TABLE).open(encoding="utf-8", newline="") as file,
    ):
        listed = {row["input"] for row in rows}
        rows += [row for row in csv.DictReader(file) if row["status"] == "failed" and row["input"] not in listed]
    columns = [*dict.fromkeys([*FIRST_COLUMNS, *(key for row in rows for key in row if key != "problem")]), "problem"]
    cells: list[list[Any]] = [columns, *([row.get(key) for key in columns] for row in rows)]
    lines = (
        ",".join(text_cell(c) if isinstance(c, str) else "" if c is None else str(c) for c in row) + "\n"
        for row in cells
    )
    write_whole(out / TABLE, lines)
    print(out / TABLE)
