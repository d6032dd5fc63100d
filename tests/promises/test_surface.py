"""A program that was written against a release keeps working."""

import contextlib
import json

import pytest

from tests.promises import declared, observed
from tests.promises.compare import surface_breaks
from tests.promises.release import SURFACES

RELEASES = sorted(path.stem for path in SURFACES.glob("*.json"))


@pytest.fixture(scope="module")
def present(made_once):
    def describe(folder):
        scratch = folder.with_name("surface-scratch")
        scratch.mkdir(exist_ok=True)
        with contextlib.chdir(scratch):
            surface = declared.describe() | observed.describe()
        folder.mkdir()
        (folder / "surface.json").write_text(json.dumps(surface))

    return json.loads((made_once("surface", describe) / "surface.json").read_text())


def test_the_first_release_is_among_those_that_are_pinned():
    assert "4900276" in RELEASES


@pytest.mark.parametrize("release", RELEASES)
def test_the_surface_of_a_release_is_still_there(release, present):
    breaks = surface_breaks(json.loads((SURFACES / f"{release}.json").read_text()), present)
    assert not breaks, "\n".join(breaks)
