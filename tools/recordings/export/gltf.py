"""The posed animals as animated binary glTF: one skinned surface, whose joints are an animal's points."""

import json
import struct
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nodes.shared.body.skeleton import Body
from nodes.shared.body.species import Species
from nodes.shared.body.surface import landmark_surface
from stream.errors import InputError
from stream.messages import Array
from stream.recording.reader import Recording
from tools.recordings.export.rows import is_fitted, world_landmarks, world_names
from tools.shared.sheets import appearing_whole

PART_ROWS = 250_000  # after which the next file begins, so that viewers can open it and memory stays small
KINDS = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}
COMPONENTS = {"float32": 5126, "uint16": 5123}
Frames = list[tuple[float, Array]]  # times, and the centre and points then


def _y_up(points: Array) -> Array:
    return (points[..., [0, 2, 1]] * (1, 1, -1)).astype(np.float32)


class Document:
    def __init__(self, rest: Array, triangles: Array, fps: float) -> None:
        self._rest, self._step_s, self._data = _y_up(rest), 1 / fps, bytearray()
        self.parts: dict[str, Any] = defaultdict(list)
        joints, weights = np.zeros((len(rest), 4), np.uint16), np.tile(np.eye(4, dtype=np.float32)[0], (len(rest), 1))
        joints[:, 0], binds = np.arange(len(rest)), np.tile(np.eye(4, dtype=np.float32), (len(rest), 1, 1))
        binds[:, 3, :3] = -self._rest
        attributes = {
            "POSITION": self._store(self._rest),
            "JOINTS_0": self._store(joints),
            "WEIGHTS_0": self._store(weights),
        }
        primitive = {
            "attributes": attributes,
            "indices": self._store(triangles.astype(np.uint16).ravel()),
            "material": 0,
        }
        self._binds, self._roots = self._store(binds.reshape(-1, 16)), list[int]()
        self._motion: dict[str, list[Any]] = {"channels": [], "samplers": []}
        colour = {"baseColorFactor": [0.55, 0.42, 0.32, 1], "metallicFactor": 0}
        self.parts |= {
            "meshes": [{"primitives": [primitive]}],
            "materials": [{"doubleSided": True, "pbrMetallicRoughness": colour}],
        }

    def add_animal(self, track: int, frames: Frames, names: list[str]) -> None:
        """Before and after its track, and wherever a point is unknown, it shrinks into its centre."""
        times_s, points = np.array([time_s for time_s, _ in frames]), _y_up(np.array([own for _, own in frames]))
        points = np.where(np.isnan(points), points[:, :1], points)
        points = np.concatenate([points[:1, :1].repeat(len(names), 1), points, points[-1:, :1].repeat(len(names), 1)])
        times_s = np.concatenate([times_s[:1] - self._step_s, times_s, times_s[-1:] + self._step_s])
        times_s, points = times_s[times_s >= 0], points[times_s >= 0]
        clock, first = self._store(times_s.astype(np.float32)), len(self.parts["nodes"])
        for n, name in enumerate(names):
            self.parts["nodes"].append({"name": f"track{track} {name}", "translation": points[0, n].tolist()})
            sampler = len(self._motion["samplers"])
            self._motion["channels"].append({"sampler": sampler, "target": {"node": first + n, "path": "translation"}})
            self._motion["samplers"].append({"input": clock, "output": self._store(points[:, n])})
        joints, skin = list(range(first, first + len(names))), len(self.parts["skins"])
        self.parts["skins"].append({"joints": joints, "inverseBindMatrices": self._binds})
        self.parts["nodes"] += [
            {"name": f"track{track} joints", "children": joints},
            {"name": f"track{track}", "mesh": 0, "skin": skin},
        ]
        self._roots += [joints[-1] + 1, joints[-1] + 2]

    def write(self, path: Path, start_s: float) -> None:
        asset = {"version": "2.0", "generator": "Wingstream", "extras": {"start_s": start_s}}
        whole = {
            "asset": asset,
            "scene": 0,
            "scenes": [{"nodes": self._roots}],
            "animations": [self._motion],
            **self.parts,
        }
        text = json.dumps(whole | {"buffers": [{"byteLength": len(self._data)}]}).encode()
        text += b" " * (-len(text) % 4)
        with appearing_whole(path) as partial, partial.open("wb") as file:
            file.write(struct.pack("<4sIII4s", b"glTF", 2, 28 + len(text) + len(self._data), len(text), b"JSON") + text)
            file.writelines([struct.pack("<I4s", len(self._data), b"BIN"), self._data])

    def _store(self, values: Array) -> int:
        table = values.reshape(len(values), -1)
        self.parts["bufferViews"].append({"buffer": 0, "byteOffset": len(self._data), "byteLength": table.nbytes})
        self._data += table.tobytes() + b"\0" * (-table.nbytes % 4)
        accessor = {"componentType": COMPONENTS[table.dtype.name], "count": len(table), "type": KINDS[table.shape[1]]}
        accessor |= {"min": table.min(axis=0).tolist(), "max": table.max(axis=0).tolist()}
        self.parts["accessors"].append(accessor | {"bufferView": len(self.parts["accessors"])})
        return len(self.parts["accessors"]) - 1


def export_gltf(recording: Recording, folder: Path) -> Iterator[Path]:
    """Times count from each file's start, which its name and its asset's extras give."""
    species = Species.model_validate(recording.run["species"])
    if is_fitted(recording):
        names, rest, triangles = (body := Body(species)).names, body.rest, body.triangles
        stream = ((fits, fits.points) for fits in recording.messages("fits"))
    else:
        names, rest, triangles = landmark_surface(species, world_names(recording))
        stream = ((m, np.concatenate([m.xyz[:, None], points], axis=1)) for m, points, _ in world_landmarks(recording))
    animals: dict[int, Frames] = defaultdict(list)
    start_s, rows = 0.0, 0
    if (head := next(stream, None)) is None:
        raise InputError(f"{recording.folder}: holds no 3D poses; they need two or more calibrated cameras")
    while head:
        (poses, points), head = head, next(stream, None)
        for track, own in zip(poses.track.tolist(), points, strict=True):
            animals[track].append((poses.time_s - start_s, own))
        rows += len(poses.track)
        if animals and (head is None or rows >= PART_ROWS):
            document = Document(rest, triangles, recording.run["fps"])
            for track, frames in animals.items():
                document.add_animal(track, frames, names)
            document.write(path := folder / (f"poses-from-{start_s:08.2f}s.glb" if start_s else "poses.glb"), start_s)
            yield path
            animals, start_s, rows = defaultdict(list), head[0].time_s if head else 0.0, 0
