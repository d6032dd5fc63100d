"""Compiling before the start, in processes of its own."""

import os
import subprocess
import sys

from tests.support import ROOT
from tools.run.precompile import NOTICE

# A graph with one quick stage, of which there are two nodes. It prints whether making one then compiles anything.
PROGRAM = """
import sys
from pathlib import Path
from nodes.monitor.preview import Previewer, shrink
from stream.graph import Graph, NodeSpec
from stream.node import Context
from tools.run.describe import describe_run
from tools.run.precompile import precompile
from tools.run.request import Request, resolve_settings

run = describe_run(resolve_settings(Request([Path(sys.argv[1])])), live=False).as_dict()
nodes = [NodeSpec(name, "nodes.monitor.preview.Previewer", name, name) for name in ("left", "right")]
for _ in range(2):
    precompile(Graph(nodes, run, live=False))
Previewer(Context(camera="left", run=run))
print(len(shrink.stats.cache_hits), len(shrink.stats.cache_misses))
"""


def test_only_the_graphs_stages_are_compiled_ahead_and_only_once(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, ROOT / "configs/rigs/demo.yaml"],
        env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (done.stdout, done.stderr) == ("1 0\n", f"{NOTICE}\n")
    assert {path.name.split(".")[0] for path in tmp_path.rglob("*.nbi")} == {"preview"}
