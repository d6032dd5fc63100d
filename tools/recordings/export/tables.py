"""Wingstream's own tables, as CSV or Parquet."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.formats import own_text
from nodes.shared.poses import ERROR_BARS, optional_column
from nodes.shared.run.description import Run
from stream.errors import InputError, warn
from stream.messages import Array, Message
from stream.recording.reader import Recording
from tools.recordings.calibrations import Calibrations
from tools.recordings.export.rows import model_names, picture_landmarks, world_landmarks, world_names
from tools.recordings.export.wingbeats import wingbeats
from tools.recordings.summary import summarize
from tools.shared.sheets import appearing_whole, text_cell, write_whole
from tools.survey.clock import Terms
from tools.survey.survey import Survey
from tools.survey.tables import write_survey

TABLES = ("tracks2d", "tracks3d", "crossings", "wingbeats", "fits")
ROW_GROUP = 50_000  # rows of a Parquet file that are held in memory, and written together
WHOLE = None  # in the place of a number of decimals, for a column of whole numbers


class Column(NamedTuple):
    name: str
    decimals: int | None


class Block(NamedTuple):
    """The rows of one message."""

    message: Message
    label: str  # the same in each row
    values: list[Array]  # Side by side, they fill the sheet's columns.


class Sheet(NamedTuple):
    """Every table starts with frame and time_s, and then its column of text, if it has one."""

    label: str  # the name of the column of text, or empty
    columns: list[Column]
    blocks: Iterator[Block]


def _columns(**decimals: int | None) -> list[Column]:
    return [Column(*pair) for pair in decimals.items()]


def _for_each(names: list[str], **suffixes: int | None) -> list[Column]:
    return [Column(f"{name}_{suffix}", decimals) for name in names for suffix, decimals in suffixes.items()]


def _flat(values: Array) -> Array:
    """From (rows, points, values) to (rows, columns). The width is spelt out, as there may be no rows."""
    return values.reshape(len(values), values.shape[1] * values.shape[2])


def _tracks_2d(recording: Recording, run: Run) -> Sheet:
    has_stroke = run.settings.wingbeat.method == "shapes"
    columns = _columns(track=WHOLE, x=2, y=2, area=0, wingbeat_hz=3, wingbeat_confidence=2, published_frame=WHOLE)
    columns += _for_each(model_names(run), x=2, y=2, likelihood=3)
    if has_stroke:
        columns += _columns(stroke=0)

    def blocks() -> Iterator[Block]:
        for tracks, points in picture_landmarks(recording, run):
            values = [tracks.track, tracks.xy, tracks.area, tracks.wingbeat_hz, tracks.wingbeat_confidence]
            values += [np.full(len(tracks.track), tracks.published_frame), _flat(points)]
            if has_stroke:
                values.append(np.asarray(tracks.stroke))
            yield Block(Message(frame=tracks.frame, time_s=tracks.time_s + tracks.offset_s), tracks.camera, values)

    return Sheet("camera", columns, blocks())


def _tracks_3d(recording: Recording, run: Run) -> Sheet:
    columns = _columns(published_frame=WHOLE, track=WHOLE, x=5, y=5, z=5, wingbeat_hz=3)
    columns += _columns(qw=5, qx=5, qy=5, qz=5, elbow_deg=1, wrist_deg=1)
    columns += _for_each(world_names(run), x=5, y=5, z=5)
    columns += _columns(vx=3, vy=3, vz=3, span_m=4, wingbeat_confidence=2, views=WHOLE, residual_px=2)
    columns += _for_each(model_names(run), views=WHOLE, residual_px=2)
    columns += _columns(position_error_m=5, orientation_error_deg=2, wingtip_error_m=5, phase=3, gliding=0)

    def blocks() -> Iterator[Block]:
        for poses, points, views, residual_px in world_landmarks(recording, run):
            values = [np.full(len(poses.track), poses.published_frame), poses.track, poses.xyz, poses.wingbeat_hz]
            values += [poses.quaternion, poses.elbow_deg, poses.wrist_deg]
            values += [_flat(points)]
            values += [poses.velocity, poses.span_m, poses.wingbeat_confidence, poses.views, poses.residual_px]
            values += [_flat(np.dstack([views, residual_px]))]
            values += [optional_column(poses, name) for name in (*ERROR_BARS, "phase", "gliding")]
            yield Block(poses, "", values)

    return Sheet("", columns, blocks())


def _wingbeats(recording: Recording, run: Run) -> Sheet:
    columns = _columns(track=WHOLE, wingbeat_hz=3, amplitude_deg=1, left_amplitude_deg=1, right_amplitude_deg=1)
    columns += _columns(downstroke_share=3, stroke_plane_deg=1, beats_pooled=0, wingtip_error_m=5)
    columns += _columns(speed_m_s=3, airspeed_m_s=3, airspeed_error_m_s=3)

    def blocks() -> Iterator[Block]:
        for beat in wingbeats(recording.messages("poses"), run.species, run.fps):
            row = [beat.track, beat.wingbeat_hz, *beat.stroke, beat.beats_pooled, beat.wingtip_error_m]
            row += [beat.speed_m_s, beat.airspeed_m_s, beat.airspeed_error_m_s]
            yield Block(Message(frame=beat.frame, time_s=beat.time_s), "", [np.array([row])])

    return Sheet("", columns, blocks())


def _fits(recording: Recording, run: Run) -> Sheet:
    from nodes.shared.body.skeleton import Body  # It brings numba, which is slow to import.

    body = Body(run.species)
    columns = _columns(track=WHOLE, qw=5, qx=5, qy=5, qz=5)
    columns += _for_each(body.names, x=5, y=5, z=5)
    columns += _for_each(body.angle_names, deg=1)
    columns += _for_each(body.bone_names, length_m=5)
    blocks = (
        Block(fits, "", [fits.track, fits.quaternion, _flat(fits.points), fits.angles_deg, fits.lengths_m])
        for fits in recording.messages("fits")
    )
    return Sheet("", columns, blocks)


def _crossings(recording: Recording, run: Run) -> Sheet:
    blocks = (
        Block(crossings, crossings.line, [crossings.track, crossings.direction])
        for crossings in recording.messages("crossings")
    )
    return Sheet("line", _columns(track=WHOLE, direction=WHOLE), blocks)


def _csv_lines(sheet: Sheet) -> Iterator[str]:
    """One format call a frame, which is several times faster than the csv module."""
    titles = ["frame", "time_s"]
    if sheet.label:
        titles.append(sheet.label)
    titles += [text_cell(column.name) for column in sheet.columns]
    yield ",".join(titles) + "\n"

    # \0 stands for the start of a row until the NaNs are gone, as a label may have "nan" in it.
    formats = ["%d" if column.decimals is WHOLE else f"%.{column.decimals}f" for column in sheet.columns]
    row_format = "\0" + ",".join(formats) + "\n"
    for message, label, values in sheet.blocks:
        start = f"{message.frame},{message.time_s:.6f},"
        if sheet.label:
            start += f"{text_cell(label)},"
        table = np.column_stack(values)
        rows = (row_format * len(table)) % tuple(table.ravel().tolist())
        yield rows.replace("nan", "").replace("\0", start)


def _row_groups(sheet: Sheet) -> Iterator[tuple[Array, list[str]]]:
    """Each group's numbers, from frame and time_s on, and its labels."""
    tables: list[Array] = []
    labels: list[str] = []
    for message, label, values in sheet.blocks:
        rows = len(values[0])
        if not rows:
            continue
        tables.append(np.column_stack([np.tile([message.frame, message.time_s], (rows, 1)), *values]))
        labels += [label] * rows
        if len(labels) >= ROW_GROUP:
            yield np.concatenate(tables), labels
            tables = []
            labels = []
    if tables:
        yield np.concatenate(tables), labels


def _write_parquet(sheet: Sheet, path: Path) -> None:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(
            "Parquet needs pyarrow; install wingstream[parquet] (in a clone: pip install '.[parquet]')"
        ) from None
    fields = [("frame", pa.int64()), ("time_s", pa.float64())]
    if sheet.label:
        fields.append((sheet.label, pa.string()))
    fields += [(column.name, pa.int64() if column.decimals is WHOLE else pa.float64()) for column in sheet.columns]
    schema = pa.schema(fields)
    with appearing_whole(path) as partial, pq.ParquetWriter(partial, schema) as writer:
        for numbers, labels in _row_groups(sheet):
            columns = [pa.array(column, from_pandas=True) for column in numbers.T]  # NaN becomes null.
            if sheet.label:
                columns.insert(schema.names.index(sheet.label), pa.array(labels, pa.string()))
            writer.write_table(pa.table(columns, schema.names).cast(schema))


def export_tables(recording: Recording, folder: Path, kind: str = "csv", terms: Terms | None = None) -> list[Path]:
    """Gives the tables' paths, and last the summary's."""
    run = Run.of(recording.run)
    makers = {"tracks2d": _tracks_2d, "tracks3d": _tracks_3d, "crossings": _crossings, "wingbeats": _wingbeats}
    if run.settings.fit.enabled:
        makers["fits"] = _fits
    written = []
    for name, make_sheet in makers.items():
        path = folder / f"{name}.{kind}"
        sheet = make_sheet(recording, run)
        if kind == "csv":
            write_whole(path, _csv_lines(sheet))
        else:
            _write_parquet(sheet, path)
        written.append(path)
    survey = write_survey(Survey(recording, terms or Terms()), folder)
    return [*written, *survey, *_write_calibration(recording, folder), _write_summary(recording, folder, written)]


def _write_calibration(recording: Recording, folder: Path) -> Iterator[Path]:
    """If the run found or corrected its own."""
    calibrations = Calibrations(recording)
    if calibrations.changes:
        write_whole(folder / "calibration.yaml", [own_text(calibrations.at())], keep_old=True)
        yield folder / "calibration.yaml"


def _write_summary(recording: Recording, folder: Path, written: list[Path]) -> Path:
    path = folder / "summary.json"
    text = json.dumps(summarize(recording), indent=1) + "\n"
    possible = [folder / f"{name}.{kind}" for name in TABLES for kind in ("csv", "parquet")]
    stale = [table.name for table in possible if table.exists() and table not in written]
    if stale and path.is_file() and path.read_text() != text:
        warn(f"{folder} still holds {', '.join(stale)} of another recording, which {path.name} no longer describes")
    write_whole(path, [text])
    return path
