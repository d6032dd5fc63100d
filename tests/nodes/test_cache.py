"""An upgrade over a used installation: compiled kernels are kept, but never outlive their sources."""

import os
import shutil
import subprocess
import sys
import time

import pytest

from nodes.shared.numerics.cache import UNUSED_S
from tests.support import ROOT

HEADER = "from typing import NamedTuple\nfrom nodes.shared.numerics.kernel import kernel\n"
GAIN = "class Gain(NamedTuple):\n    factor: float\n"
CALLEE = "@kernel\ndef offset():\n    return {}\n"
CALLER = (
    "from nodes.trial import (\n    callee,\n)\nfrom nodes.trial.{} import Gain\n"
    "@kernel\ndef scaled(gain):\n    return gain.factor * callee.offset()\n"
)


@pytest.fixture
def installed(tmp_path):
    """Writes modules into a copy of the package. Returns the kernel's result, and whether it was loaded from disk."""
    site = tmp_path / "site"
    for package in ("nodes", "stream"):
        shutil.copytree(ROOT / package, site / package, ignore=shutil.ignore_patterns("__pycache__"))
    (site / "nodes/trial").mkdir()
    environment = {
        **os.environ,
        "PYTHONPATH": str(site),
        "PYTHONDONTWRITEBYTECODE": "1",
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
    }
    program = "from nodes.trial.caller import *; print(scaled(Gain(2.0)), len(scaled.stats.cache_hits))"

    def run(**modules):
        for name, text in modules.items():
            (site / f"nodes/trial/{name}.py").write_text(HEADER + text)
        printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).split()
        assert not list(site.rglob("*.nb?"))  # so the installation may be read-only
        return float(printed[0]), printed[1] == "1"

    return run


def test_a_kernel_is_kept_until_one_that_it_calls_changes(installed):
    assert installed(callee=GAIN + CALLEE.format(1), caller=CALLER.format("callee")) == (2, False)
    assert installed(unrelated="") == (2, True)
    assert installed(callee=GAIN + CALLEE.format(5)) == (10, False)


def test_a_class_that_a_kernel_takes_may_move(installed, tmp_path):
    assert installed(before=GAIN, callee=CALLEE.format(1), caller=CALLER.format("before")) == (2, False)
    (tmp_path / "site/nodes/trial/before.py").unlink()
    assert installed(after=GAIN, caller=CALLER.format("after")) == (2, False)


def test_only_kernels_that_have_long_been_unused_are_removed(installed, tmp_path):
    old, recent = (tmp_path / "cache/wingstream" / f"nodes.gone-{key}" for key in "01")
    for folder, age_s in ((old, 1.1 * UNUSED_S), (recent, 0.9 * UNUSED_S)):
        folder.mkdir(parents=True)
        os.utime(folder, (time.time() - age_s,) * 2)
    installed(callee=GAIN + CALLEE.format(1), caller=CALLER.format("callee"))
    assert (old.exists(), recent.exists()) == (False, True)


def test_a_changed_constant_compiles_again_and_a_changed_plain_class_does_not(installed):
    caller = (
        "from nodes.trial.limits import OFFSET\nfrom nodes.trial.notes import Note\n"
        f"{GAIN}@kernel\ndef scaled(gain):\n    return gain.factor + OFFSET\n"
    )
    assert installed(limits="OFFSET = 1", notes="class Note: ...", caller=caller) == (3, False)
    assert installed(notes="class Note: text = ''") == (3, True)
    assert installed(limits="OFFSET = 2") == (4, False)
