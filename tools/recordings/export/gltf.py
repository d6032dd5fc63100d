"""The posed animals as animated binary glTF: one skinned surface, whose joints are an animal's points."""

import json
import struct
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nodes.shared.body.skeleton import Body
from nodes.shared.body.surface import landmark_surface
from nodes.shared.run.description import Run
from stream.errors import InputError
from stream.messages import Array
from stream.recording.reader import Recording
from tools.recordings.export.rows import world_landmarks, world_names
from tools.shared.sheets import appearing_whole

PART_ROWS = 250_000  # after which the next file begins, so that viewers can open it and memory stays small
FUR_COLOUR = [0.55, 0.42, 0.32, 1]  # red, green, blue and opacity
# From the glTF 2.0 specification.
ACCESSOR_TYPES = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}  # by the number of components
COMPONENT_TYPES = {"float32": 5126, "uint16": 5123}
FILE_HEADER = struct.Struct("<4sII")  # magic, version, length
CHUNK_HEADER = struct.Struct("<I4s")  # length, type
ALIGNMENT = 4  # bytes


class Keyframe(NamedTuple):
    time_s: float  # from the file's start
    points: Array  # (points, 3) in metres; the first is the centre


def _y_up(points: Array) -> Array:
    """From the world's axes, where z is up, to glTF's."""
    return (points[..., [0, 2, 1]] * (1, 1, -1)).astype(np.float32)


class Document:
    """One file. Every animal shares the mesh, and has joints and a skin of its own."""

    def __init__(self, names: list[str], rest: Array, triangles: Array, fps: float) -> None:
        self._names = names
        self._frame_s = 1 / fps
        self._buffer = bytearray()
        self._parts: dict[str, list[Any]] = defaultdict(list)  # the file's top-level lists
        self._roots: list[int] = []  # the scene's nodes
        self._channels: list[dict[str, Any]] = []
        self._samplers: list[dict[str, int]] = []

        vertices = _y_up(rest)
        primitive = self._store_surface(vertices, triangles)
        inverse_binds = np.tile(np.eye(4, dtype=np.float32), (len(vertices), 1, 1))
        inverse_binds[:, 3, :3] = -vertices  # glTF stores a matrix by columns.
        self._inverse_binds = self._store(inverse_binds.reshape(-1, 16))
        self._parts["meshes"].append({"primitives": [primitive]})
        colour = {"baseColorFactor": FUR_COLOUR, "metallicFactor": 0}
        self._parts["materials"].append({"doubleSided": True, "pbrMetallicRoughness": colour})

    def _store_surface(self, vertices: Array, triangles: Array) -> dict[str, Any]:
        """Each vertex follows one joint, its own, of the four that glTF allows it."""
        joints = np.zeros((len(vertices), 4), np.uint16)
        joints[:, 0] = np.arange(len(vertices))
        weights = np.zeros((len(vertices), 4), np.float32)
        weights[:, 0] = 1
        attributes = {
            "POSITION": self._store(vertices),
            "JOINTS_0": self._store(joints),
            "WEIGHTS_0": self._store(weights),
        }
        return {"attributes": attributes, "indices": self._store(triangles.astype(np.uint16).ravel()), "material": 0}

    def add_animal(self, track: int, keyframes: list[Keyframe]) -> None:
        times_s, points = self._motion(keyframes)
        times = self._store(times_s.astype(np.float32))
        nodes = self._parts["nodes"]
        joints = []
        for index, name in enumerate(self._names):
            joints.append(len(nodes))
            target = {"node": len(nodes), "path": "translation"}
            nodes.append({"name": f"track{track} {name}", "translation": points[0, index].tolist()})
            self._channels.append({"sampler": len(self._samplers), "target": target})
            self._samplers.append({"input": times, "output": self._store(points[:, index])})
        skins = self._parts["skins"]
        self._roots += [len(nodes), len(nodes) + 1]
        nodes.append({"name": f"track{track} joints", "children": joints})
        nodes.append({"name": f"track{track}", "mesh": 0, "skin": len(skins)})
        skins.append({"joints": joints, "inverseBindMatrices": self._inverse_binds})

    def _motion(self, keyframes: list[Keyframe]) -> tuple[Array, Array]:
        """Before and after its track, and wherever a point is unknown, an animal shrinks into its centre."""
        times_s = np.array([keyframe.time_s for keyframe in keyframes])
        points = _y_up(np.array([keyframe.points for keyframe in keyframes]))
        centres = points[:, :1].repeat(len(self._names), axis=1)
        points = np.where(np.isnan(points), centres, points)
        points = np.concatenate([centres[:1], points, centres[-1:]])
        times_s = np.concatenate([times_s[:1] - self._frame_s, times_s, times_s[-1:] + self._frame_s])
        in_file = times_s >= 0
        return times_s[in_file], points[in_file]

    def write(self, path: Path, start_s: float) -> None:
        content = {
            "asset": {"version": "2.0", "generator": "Wingstream", "extras": {"start_s": start_s}},
            "scene": 0,
            "scenes": [{"nodes": self._roots}],
            "animations": [{"channels": self._channels, "samplers": self._samplers}],
            **self._parts,
            "buffers": [{"byteLength": len(self._buffer)}],
        }
        text = json.dumps(content).encode()
        text += b" " * (-len(text) % ALIGNMENT)
        length = FILE_HEADER.size + 2 * CHUNK_HEADER.size + len(text) + len(self._buffer)
        with appearing_whole(path) as partial, partial.open("wb") as file:
            file.write(FILE_HEADER.pack(b"glTF", 2, length))
            file.writelines([CHUNK_HEADER.pack(len(text), b"JSON"), text])
            file.writelines([CHUNK_HEADER.pack(len(self._buffer), b"BIN"), self._buffer])

    def _store(self, values: Array) -> int:
        """Adds the values to the buffer, and gives the index that their accessor and their view both have."""
        table = values.reshape(len(values), -1)
        index = len(self._parts["bufferViews"])
        self._parts["bufferViews"].append({"buffer": 0, "byteOffset": len(self._buffer), "byteLength": table.nbytes})
        self._buffer += table.tobytes() + b"\0" * (-table.nbytes % ALIGNMENT)
        accessor = {
            "componentType": COMPONENT_TYPES[table.dtype.name],
            "count": len(table),
            "type": ACCESSOR_TYPES[table.shape[1]],
            "min": table.min(axis=0).tolist(),
            "max": table.max(axis=0).tolist(),
            "bufferView": index,
        }
        self._parts["accessors"].append(accessor)
        return index


def export_gltf(recording: Recording, folder: Path) -> Iterator[Path]:
    """Times count from each file's start, which its name and its asset's extras give."""
    run = Run.of(recording.run)
    if run.settings.fit.enabled:
        body = Body(run.species)
        surface = body.names, body.rest, body.triangles
    else:
        surface = landmark_surface(run.species, world_names(run))
    if next(_posed_points(recording, run), None) is None:
        raise InputError(f"{recording.folder}: holds no 3D poses; they need two or more calibrated cameras")
    for start_s, animals in _split_into_files(_posed_points(recording, run)):
        document = Document(*surface, run.fps)
        for track, keyframes in animals.items():
            document.add_animal(track, keyframes)
        path = folder / (f"poses-from-{start_s:08.2f}s.glb" if start_s else "poses.glb")
        document.write(path, start_s)
        yield path


def _posed_points(recording: Recording, run: Run) -> Iterator[tuple[float, Array, Array]]:
    """Each frame's time, its tracks, and their points."""
    if run.settings.fit.enabled:
        for fits in recording.messages("fits"):
            yield fits.time_s, fits.track, fits.points
    else:
        for poses, points, _, _ in world_landmarks(recording, run):
            yield poses.time_s, poses.track, np.concatenate([poses.xyz[:, None], points], axis=1)


def _split_into_files(
    frames: Iterator[tuple[float, Array, Array]],
) -> Iterator[tuple[float, dict[int, list[Keyframe]]]]:
    """Each file's start, and its keyframes by track."""
    animals: dict[int, list[Keyframe]] = defaultdict(list)
    start_s = 0.0
    rows = 0
    for time_s, tracks, points in frames:
        if rows >= PART_ROWS:
            yield start_s, animals
            animals = defaultdict(list)
            start_s = time_s
            rows = 0
        for track, of_track in zip(tracks.tolist(), points, strict=True):
            animals[track].append(Keyframe(time_s - start_s, of_track))
        rows += len(tracks)
    if animals:
        yield start_s, animals
