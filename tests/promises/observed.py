"""The parts of the surface that show when commands run: node names, keys of JSON, routes and columns."""

import asyncio
import contextlib
import json
import signal
from pathlib import Path

import aiohttp
import yaml

import stream
from tests.promises import golden
from tests.promises.golden import GOLDEN
from tests.promises.internals import invoke, planned_nodes
from tests.support import Running, wait_for, wingstream

BATS = {
    "fps": 131.5,
    "cameras": [{"name": "cam1", "simulated": True}, {"name": "cam2", "simulated": True}],
    "scene": {"in_view": 3, "seed": 2, "width": 96, "height": 48},
    "count": {
        "lines": [{"name": "exit", "camera": "cam1", "start": [48, 0], "end": [48, 47]}],
        "planes": [{"name": "mouth", "point": [0, 0, 0], "normal": [1, 0, 0]}],
    },
}
FITTED = "--landmarks", "tadarida", "--set", "fit.enabled=true"
CONTEXT_NODE = """
import json, pathlib, stream

class Look(stream.Node):
    inputs = ("positions",)

    def __init__(self, context):
        super().__init__(context)
        pathlib.Path("context.json").write_text(json.dumps(context.run))
"""
# These maps are keyed by data, or are described in a section of their own.
OPAQUE = ("rig", "settings", "species", "events", "changes", "bytes", "messages_lost", "held_out_px", "totals")


def key_paths(value, path=""):
    """The keys of a JSON value, at every depth. `*` stands for any item of a list."""
    found = {}
    if isinstance(value, list):
        for item in value:
            found |= key_paths(item, f"{path}*/")
    if isinstance(value, dict):
        for key, inner in value.items():
            found[f"{path}{key}"] = []
            if key not in OPAQUE:
                found |= key_paths(inner, f"{path}{key}/")
    return found


def write_rig(name, **sections):
    Path(name).write_text(yaml.safe_dump(BATS | sections))
    return name


def nodes():
    bats = write_rig("bats.yaml")
    modes = {
        "files": ("run", bats),
        "live": ("run", bats, "--realtime"),
        "one camera": ("run", write_rig("one.yaml", cameras=BATS["cameras"][:1], count={})),
        "key shapes": ("run", bats, "--set", "wingbeat.method=shapes"),
        "landmarks on tracks": ("run", bats, *FITTED),
        "landmarks as evidence": ("run", bats, "--landmarks", "tadarida", "--set", "landmarks.use=evidence"),
        "one animal": ("run", GOLDEN / "rig.yaml", "--set", "processes={}"),
        **{f"replay of {level}": ("replay", GOLDEN / level) for level in ("results", "patches", "full")},
    }
    found = {}
    for mode, command in modes.items():
        for node, process in planned_nodes(*command, "--out", mode).items():
            found[f"{mode}/{node}"] = [f"in {process}"]
    return found


async def _routes(link):
    """Those that answer. The page's own scripts and styles are not promised."""
    found = {}
    address, _, query = link.partition("/?")
    async with aiohttp.ClientSession() as session:
        for route in ("/", "/index.html"):
            async with session.get(f"{address}{route}?{query}") as response:
                found[route] = [f"status {response.status}", response.content_type]
        with contextlib.suppress(aiohttp.WSServerHandshakeError):
            async with session.ws_connect(f"{address}/live?{query}") as socket:
                await socket.send_json({"command": "note", "text": "Dusk"})
                answer = await socket.receive_bytes()
                reply = json.loads(answer[4 : 4 + int.from_bytes(answer[:4], "little")])
                found["/live"] = ["websocket", *(f"answers a note with '{key}'" for key in reply)]
    return found


def _settled_status(running):
    """Once poses have been published, every node has figures to report."""
    running.status()  # It fails at once if the run has died.
    status = json.loads(invoke("status", "--json", "--to", running.address))
    return "poses" in status["nodes"].get("publish", {}).get("latency_ms", {}) and status


def live_run():
    """Records `live`, with every optional stage. One process starts soonest, and `nodes` has the usual ones."""
    Path("look.py").write_text(CONTEXT_NODE)
    rig = write_rig("live.yaml", nodes=[{"name": "look", "path": "look.Look"}], processes={"all": ["*"]}, watchdog_s=60)
    running = Running(Path("live.log"), "run", rig, *FITTED, "--realtime", "--monitor", "127.0.0.1:0", "--out", "live")
    try:
        status = wait_for(lambda: _settled_status(running))
        routes = asyncio.run(_routes(running.printed("Monitor: ")))
        running.process.send_signal(signal.SIGINT)
        running.wait()
    finally:
        with contextlib.suppress(ProcessLookupError):
            running.signal(signal.SIGKILL)
        running.process.wait()
    for figures in status["nodes"].values():
        figures |= {key: None for key, value in figures.items() if isinstance(value, dict)}  # Their keys come and go.
    return {"status --json": key_paths(status), "monitor": routes}


def _columns(path):
    return path.read_text().partition("\n")[0].split(",")


def tables():
    """The layouts of other tools have columns for each track, and are pinned by the golden recordings."""
    invoke("export", "live", "--to", "tables/export")
    golden.export("shapes", "csv", Path("tables/export with key shapes"))
    golden.triangulate(Path("tables/triangulate"))
    golden.fit_one_view(Path("tables/fit"))
    small = "--set", "scene.width=96", "--set", "scene.height=48"
    invoke("simulate", "--out", "tables/simulate", "--seconds", 0.02, "--in-view", 3, *small)
    Path("tables/simulate/dltCoefs.csv").unlink()  # It has no titles.
    wingstream("batch", GOLDEN / "results", "--out", "tables/batch", "--set", "processes={all: ['*']}")
    return {path.relative_to("tables").as_posix(): _columns(path) for path in sorted(Path("tables").glob("*/*.csv"))}


def describe():
    """It writes in the working folder."""
    found = {"nodes": nodes(), **live_run(), "tables": tables()}
    recording = stream.open_recording("live")
    (replay,) = Path("tables/batch").rglob("wingstream.json")
    summary = json.loads(Path("tables/export/summary.json").read_text())
    return found | {
        "Recording": {name: [] for name in vars(recording) if not name.startswith("_")},
        "recording.run": key_paths(recording.run),
        "recording.run of a replay": key_paths(stream.open_recording(replay.parent).run),
        "Context.run": key_paths(json.loads(Path("context.json").read_text())),
        "summary.json": key_paths(summary),
        "info --json of a recording": key_paths(json.loads(invoke("info", "live", "--json"))),
        "info --json of footage": key_paths(json.loads(invoke("info", "tables/simulate/cam1.tif", "--json"))),
    }
