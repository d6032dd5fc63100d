"""Each export, read back by another library."""

import json

import numpy as np
import pandas as pd
import pygltflib
import pytest

from stream import open_recording
from tests.support import ROOT, wingstream
from tools.recordings.export import wide
from tools.recordings.export.tables import export_tables

TIP = [f"left_wingtip_{axis}" for axis in "xyz"]


@pytest.fixture
def written(full, tmp_path):
    """Exports in a format; gives the 3D table, and the rows of a track that begins in mid-run."""

    def export(kind):
        wingstream("export", full[0], "--to", tmp_path, "--format", kind)
        table = pd.read_csv(full[1] / "tracks3d.csv")
        return table, table[table.track == table.track[table.frame == 120].max()].dropna(subset=TIP)

    return export


def test_parquet_holds_the_same_tables(written, full):
    written("parquet")
    for name in ("tracks2d", "tracks3d"):
        ours, theirs = pd.read_parquet(f"{name}.parquet"), pd.read_csv(full[1] / f"{name}.csv")
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, atol=0.051)


def test_tables_that_another_recording_left_in_the_folder_are_pointed_out(full, tmp_path, capsys):
    export_tables(open_recording(ROOT / "tests/golden/1/results"), tmp_path)
    export_tables(open_recording(ROOT / "tests/golden/1/results"), tmp_path, "parquet")
    assert not capsys.readouterr().err
    export_tables(open_recording(full[0]), tmp_path)
    assert "still holds tracks2d.parquet" in capsys.readouterr().err


def test_the_summary_states_the_settings_as_another_release_stored_them(tmp_path):
    recording = open_recording(ROOT / "tests/golden/1/results")
    stored = recording.run["rig"]
    del stored["segment"]["memory_s"]
    stored["track"]["unheard_of"] = 3
    stored["cameras"][0]["unheard_of"] = True
    *_, summary = export_tables(recording, tmp_path)
    settings = json.loads(summary.read_text())["settings"]
    assert settings == stored
    assert settings["track"]["unheard_of"] == 3
    assert "memory_s" not in settings["segment"]


def test_deeplabcut_tables_have_a_row_for_every_frame(written, full):
    table, own = written("dlc")
    found = pd.read_csv("dlc_3d.csv", header=[0, 1, 2, 3], index_col=0)
    assert found.index.tolist() == list(range(table.frame.max() + 1))
    np.testing.assert_allclose(
        found["wingstream", f"track{own.track.iloc[0]}", "left_wingtip"].dropna(), own[TIP], atol=1e-5
    )
    flat = pd.read_csv(full[1] / "tracks2d.csv").query("camera == 'cam2' and track == 9")
    found = pd.read_csv("cam2_dlc.csv", header=[0, 1, 2, 3], index_col=0)["wingstream", "track9", "centre"].dropna()
    np.testing.assert_allclose(found.reset_index().iloc[:, :3], flat[["frame", "x", "y"]], atol=0.01)


def test_anipose_has_a_file_for_each_animal(written):
    _, own = written("anipose")
    found = pd.read_csv(f"track{own.track.iloc[0]}.csv")
    assert found.fnum.tolist() == found.index.tolist()
    np.testing.assert_allclose(found.loc[own.frame, TIP], own[TIP], atol=1e-5)


def test_dltdv_numbers_its_points_and_says_which_is_which(written):
    _, own = written("dltdv")
    key = pd.read_csv("xyzpts.points.csv").set_index(["individual", "landmark"])
    point = key.point[f"track{own.track.iloc[0]}", "left_wingtip"]
    np.testing.assert_allclose(
        pd.read_csv("xyzpts.csv").loc[own.frame, [f"{point}_{a}" for a in "XYZ"]], own[TIP], atol=1e-5
    )


def test_a_table_that_is_kept_keeps_its_keys(full, tmp_path):
    list(wide.export_dltdv(open_recording(ROOT / "tests/golden/1/results"), tmp_path))
    before = {kind: (tmp_path / f"xyzpts{kind}.csv").read_bytes() for kind in ("", ".points", ".tracks")}
    list(wide.export_dltdv(open_recording(full[0]), tmp_path))
    assert {kind: (tmp_path / f"xyzpts{kind}.old1.csv").read_bytes() for kind in before} == before


def test_many_tracks_share_individuals_and_lose_no_row(full, tmp_path, monkeypatch):
    monkeypatch.setattr(wide, "MAX_INDIVIDUALS", 5)
    list(wide.export_dlc(open_recording(full[0]), tmp_path))
    found, table = pd.read_csv("dlc_3d.csv", header=[0, 1, 2, 3], index_col=0), pd.read_csv(full[1] / "tracks3d.csv")
    key = pd.read_csv("dlc_3d.tracks.csv")
    assert key.individual.nunique() < len(key) == table.track.nunique()
    for individual, track, first, last in key.itertuples(index=False):
        column = found["wingstream", individual, "centre", "x"].loc[first:last].dropna()
        np.testing.assert_allclose(column, table.x[table.track == track], atol=1e-5)


def test_the_animation_moves_a_wing_tip_as_the_table_does(written):
    _, own = written("gltf")
    document = pygltflib.GLTF2().load("poses.glb")
    node = [node.name for node in document.nodes].index(f"track{own.track.iloc[0]} left_wingtip")
    (channel,) = [channel for channel in document.animations[0].channels if channel.target.node == node]
    sampler = document.animations[0].samplers[channel.sampler]
    views = [document.bufferViews[document.accessors[n].bufferView] for n in (sampler.input, sampler.output)]
    times, places = (
        np.frombuffer(document.binary_blob(), "<f4", view.byteLength // 4, view.byteOffset) for view in views
    )
    x, up, back = (np.interp(own.time_s, times, axis) for axis in places.reshape(-1, 3).T)
    np.testing.assert_allclose(np.column_stack([x, -back, up]), own[TIP], atol=1e-4)
