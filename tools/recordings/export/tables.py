"""Wingstream's own tables, as CSV or Parquet."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nodes.shared.body.species import Species
from stream.errors import InputError, warn
from stream.messages import Array, Message
from stream.recording.reader import Recording
from tools.recordings.export.rows import is_fitted, model_names, picture_landmarks, world_landmarks, world_names
from tools.recordings.summary import summarize
from tools.shared.sheets import appearing_whole, text_cell, write_whole

TABLES = ("tracks2d", "tracks3d", "crossings", "fits")
ROW_GROUP = 50_000
Columns = list[tuple[str, int | None]]  # names, and decimals; None for whole numbers
Block = tuple[Message, str, list[Array]]  # a frame, its label, and its other columns


@dataclass(frozen=True)
class Sheet:
    """Every table starts with frame and time_s, and then its column of text, if it has one."""

    label: str
    columns: Columns
    blocks: Iterator[Block]


def _named(names: str, decimals: int | None) -> Columns:
    return [(name, decimals) for name in names.split()]


def _each(names: list[str], **suffixes: int | None) -> Columns:
    return [(f"{name}_{suffix}", decimals) for name in names for suffix, decimals in suffixes.items()]


def _flat(values: Array) -> Array:
    return values.reshape(len(values), values.shape[1] * values.shape[2])


def _tracks_2d(recording: Recording) -> Sheet:
    columns: Columns = [
        ("track", None),
        ("x", 2),
        ("y", 2),
        ("area", 0),
        ("wingbeat_hz", 3),
        ("wingbeat_confidence", 2),
    ]
    columns += [("published_frame", None), *_each(model_names(recording), x=2, y=2, likelihood=3)]
    by_shapes = recording.run["rig"]["wingbeat"].get("method") == "shapes"
    columns += [("stroke", 0)] * by_shapes

    def blocks() -> Iterator[Block]:
        for m, points in picture_landmarks(recording):
            published = np.full(len(m.track), m.published_frame)
            yield (
                m,
                m.camera,
                [
                    m.track,
                    m.xy,
                    m.area,
                    m.wingbeat_hz,
                    m.wingbeat_confidence,
                    published,
                    _flat(points),
                    *[np.asarray(m.stroke)] * by_shapes,
                ],
            )

    return Sheet("camera", columns, blocks())


def _tracks_3d(recording: Recording) -> Sheet:
    columns = [
        *_named("published_frame track", None),
        *_named("x y z", 5),
        ("wingbeat_hz", 3),
        *_named("qw qx qy qz", 5),
    ]
    columns += [
        *_named("elbow_deg wrist_deg", 1),
        *_each(world_names(recording), x=5, y=5, z=5),
        *_named("vx vy vz", 3),
    ]
    columns += [("span_m", 4), ("wingbeat_confidence", 2), ("views", None), ("residual_px", 2)]

    def blocks() -> Iterator[Block]:
        for m, points, quality in world_landmarks(recording):
            first = [np.full(len(m.track), m.published_frame), m.track, m.xyz, m.wingbeat_hz, m.quaternion, m.elbow_deg]
            rest = [m.velocity, m.span_m, m.wingbeat_confidence, m.views, m.residual_px, _flat(quality)]
            yield m, "", [*first, m.wrist_deg, _flat(points), *rest]

    return Sheet("", columns + _each(model_names(recording), views=None, residual_px=2), blocks())


def _fits(recording: Recording) -> Sheet:
    from nodes.shared.body.skeleton import Body  # It brings numba, which is slow to import.

    body = Body(Species.model_validate(recording.run["species"]))
    columns = [("track", None), *_named("qw qx qy qz", 5), *_each(body.names, x=5, y=5, z=5)]
    columns += [*_each(body.angle_names, deg=1), *_each(body.bone_names, length_m=5)]
    blocks = (
        (m, "", [m.track, m.quaternion, _flat(m.points), m.angles_deg, m.lengths_m]) for m in recording.messages("fits")
    )
    return Sheet("", columns, blocks)


def _crossings(recording: Recording) -> Sheet:
    blocks = ((m, m.line, [m.track, m.direction]) for m in recording.messages("crossings"))
    return Sheet("line", _named("track direction", None), blocks)


def _write_csv(sheet: Sheet, path: Path) -> None:
    """One format call a frame, which is several times faster than the csv module."""
    formats = ",".join("%d" if decimals is None else f"%.{decimals}f" for _, decimals in sheet.columns)

    def lines() -> Iterator[str]:
        yield (
            ",".join(["frame", "time_s", *filter(None, [sheet.label]), *(text_cell(n) for n, _ in sheet.columns)])
            + "\n"
        )
        for m, label, columns in sheet.blocks:
            table, prefix = (
                np.column_stack(columns),
                f"{m.frame},{m.time_s:.6f}," + f"{text_cell(label)}," * bool(sheet.label),
            )
            yield (
                ((f"\0{formats}\n" * len(table)) % tuple(table.ravel().tolist()))
                .replace("nan", "")
                .replace("\0", prefix)
            )

    write_whole(path, lines())


def _write_parquet(sheet: Sheet, path: Path) -> None:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(
            "Parquet needs pyarrow; install wingstream[parquet] (in a clone: pip install '.[parquet]')"
        ) from None
    numbers = [(name, pa.int64() if decimals is None else pa.float64()) for name, decimals in sheet.columns]
    schema = pa.schema(
        [("frame", pa.int64()), ("time_s", pa.float64()), *[(sheet.label, pa.string())] * bool(sheet.label), *numbers]
    )
    tables: list[Array] = []
    labels: list[str] = []

    def flush() -> None:
        columns = [pa.array(column, from_pandas=True) for column in np.concatenate(tables).T]
        columns[2:2] = [pa.array(labels, pa.string())] * bool(sheet.label)
        writer.write_table(pa.table(columns, schema.names).cast(schema))
        del tables[:], labels[:]

    with appearing_whole(path) as partial, pq.ParquetWriter(partial, schema) as writer:
        for m, label, columns in (block for block in sheet.blocks if len(block[2][0])):
            tables.append(np.column_stack([np.tile([m.frame, m.time_s], (len(columns[0]), 1)), *columns]))
            labels += [label] * len(columns[0])
            if len(labels) >= ROW_GROUP:
                flush()
        if tables:
            flush()


def export_tables(recording: Recording, folder: Path, kind: str = "csv") -> list[Path]:
    sheets = {"tracks2d": _tracks_2d, "tracks3d": _tracks_3d, "crossings": _crossings}
    sheets |= {"fits": _fits} if is_fitted(recording) else {}
    for name, sheet in sheets.items():
        (_write_csv if kind == "csv" else _write_parquet)(sheet(recording), folder / f"{name}.{kind}")
    written, summary = [folder / f"{name}.{kind}" for name in sheets], folder / "summary.json"
    others = [path for name in TABLES for own in ("csv", "parquet") if (path := folder / f"{name}.{own}").exists()]
    text = json.dumps(summarize(recording), indent=1) + "\n"
    if (stale := [p.name for p in others if p not in written]) and summary.is_file() and summary.read_text() != text:
        warn(f"{folder} still holds {', '.join(stale)} of another recording, which {summary.name} no longer describes")
    write_whole(summary, [text])
    return [*written, summary]
