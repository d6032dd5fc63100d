"""Hands a batch's inputs to Dask, and writes the season's table."""

import contextlib
import csv
import dataclasses
import hashlib
import inspect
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
from tools.batch.job import PARTIAL, REPLACED, read_receipt, run_job
from tools.run.footage import consecutive
from tools.run.request import Request, is_rig_file
from tools.shared.sheets import csv_lines, write_whole
from tools.shared.wording import progress

TABLE = "season.csv"
MARK_DIGITS = 6  # of the hash that tells inputs of one name apart
CONNECT_TIMEOUT_S = 15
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
        unmarked = out / stem
        marked = out / f"{stem}-{hashlib.sha256(bytes(source)).hexdigest()[:MARK_DIGITS]}"
        taken_now = stem.casefold() in [REPLACED, *(folder.name.casefold() for folder in folders)]
        taken_before = unmarked.exists() and read_receipt(unmarked).get("input") != str(source)
        if taken_now or taken_before or marked.exists():
            folders.append(marked)
        else:
            folders.append(unmarked)
    return folders


def _camera_count(source: Path) -> int:
    """An input that cannot be read counts as one camera; its job will say what is wrong with it."""
    with contextlib.suppress(InputError, KeyError, TypeError):
        if is_recording(source):
            return len(Recording(source, warn=False).cameras)
        if is_rig_file(source):
            return len(read_yaml(source)["cameras"])
    return 1


def _cores(source: Path) -> int:
    """About one for every two cameras, and one more for 3D."""
    return 1 + _camera_count(source) // 2


def _absolute(options: Request) -> Request:
    """Workers have another current folder."""
    species = options.species
    if species and is_rig_file(Path(species)):
        species = os.path.abspath(species)
    landmarks = []
    for flag in options.landmarks:
        camera, equals, model = flag.rpartition("=")
        landmarks.append(f"{camera}{equals}{model_folder(model).absolute()}")
    return dataclasses.replace(
        options,
        species=species,
        calibration=options.calibration and options.calibration.absolute(),
        lens=options.lens and options.lens.absolute(),
        landmarks=landmarks,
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
        client = Client(scheduler, timeout=CONNECT_TIMEOUT_S) if scheduler else Client(**local, memory_limit=0)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {scheduler}: does not answer ({error}); give the address that it printed"
        ) from None
    client.register_plugin(Cores(), name="wingstream-cores")
    if not _workers(client):
        print("Waiting for a Dask worker", file=sys.stderr)
        client.wait_for_workers(1)
    return client


def _workers(client: Any) -> list[dict[str, Any]]:
    """Some versions of Dask list only five, unless they are asked for all."""
    asked = {"n_workers": -1} if "n_workers" in inspect.signature(client.scheduler_info).parameters else {}
    return list(client.scheduler_info(**asked)["workers"].values())


def run_season(inputs: list[Path], out: Path, options: Request, scheduler: str | None) -> None:
    sources = list(dict.fromkeys(Path(os.path.abspath(path)) for path in inputs))
    nights = [sources] if options.join else consecutive(sources) if options.join is None else [[own] for own in sources]
    sources = [night[0] for night in nights]
    out = out.absolute()
    options = _absolute(options)
    folders = _folders(sources, out)
    with _connect(scheduler) as client:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{out}: cannot be written ({error.strerror}); give another --out") from None
        rows = _run_jobs(client, nights, folders, options)
    _remove_partials(out, folders)
    _write_table(rows, out)
    failed = [row for row in rows if row["status"] == "failed"]
    if failed:
        raise RunError(f"{len(failed)} of {len(rows)} inputs failed; see {out / TABLE}")


def _run_jobs(client: Any, nights: list[list[Path]], folders: list[Path], options: Request) -> list[dict[str, Any]]:
    """Gives each input's row, in the order of the inputs."""
    from distributed import as_completed

    workers = _workers(client)
    most_cores = max(worker["resources"].get("cores", worker["nthreads"]) for worker in workers)
    rows = {}
    for (source, *later), folder in zip(nights, folders, strict=True):
        cores = min(_cores(source), most_cores)  # A job that no worker can hold would wait for ever.
        own = dataclasses.replace(options, sources=later)
        job = client.submit(run_job, source, folder, own, pure=False, resources={"cores": cores})
        rows[job] = {"input": str(source), "folder": folder.name}
    for _, job in zip(progress(nights, "Inputs"), as_completed(list(rows)), strict=True):
        row = rows[job]
        if job.status == "finished":
            row |= job.result()
        else:
            row |= {"status": "failed", "problem": repr(job.exception())}
        print(plain(f"{row['status']} {row['folder']} {row.get('problem', '')}"), file=sys.stderr)
    return list(rows.values())


def _remove_partials(out: Path, folders: list[Path]) -> None:
    """What workers that were killed have left of these folders."""
    prefixes = tuple(f"{PARTIAL}{folder.name}-" for folder in folders)
    for path in out.glob(f"{PARTIAL}*"):
        if path.name.startswith(prefixes):
            shutil.rmtree(path, ignore_errors=True)


def _write_table(rows: list[dict[str, Any]], out: Path) -> None:
    """It lists the folder's earlier inputs too, and those that failed until they succeed."""
    rows = rows + _earlier_results(out, but={row["folder"] for row in rows})
    rows += _earlier_failures(out, but={row["input"] for row in rows})
    keys = [key for row in rows for key in row if key != "problem"]
    columns = list(dict.fromkeys([*FIRST_COLUMNS, *keys, "problem"]))
    write_whole(out / TABLE, csv_lines(columns, rows))
    print(out / TABLE)


def _earlier_results(out: Path, but: set[str]) -> list[dict[str, Any]]:
    rows = []
    for folder in sorted(out.iterdir()):
        receipt = read_receipt(folder)
        if receipt and folder.name not in but:
            rows.append({"input": receipt["input"], "folder": folder.name, "status": "kept", **receipt["row"]})
    return rows


def _earlier_failures(out: Path, but: set[str]) -> list[dict[str, Any]]:
    try:
        with (out / TABLE).open(encoding="utf-8", newline="") as file:
            return [row for row in csv.DictReader(file) if row["status"] == "failed" and row["input"] not in but]
    except (OSError, ValueError, KeyError, csv.Error):
        return []
