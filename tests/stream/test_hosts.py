"""A rig over several hosts, in network namespaces that these tests make and that reach nothing else."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from stream.transport.keys import Key
from tests.support import COMMAND, PATIENCE_S, exported, quickly, rows, summary, table_bytes, wait_for, wingstream

HOSTS = {"hub": {"address": "10.77.0.1"}, **{f"h{n}": {"cameras": [f"cam{n}"]} for n in (1, 2, 3)}}
LISTENER = """
import zmq, stream, stream.transport.codec
from pathlib import Path
from stream.transport.keys import Key
for key in (None, Path("strangers/stranger.key")):
    for kind, port in ((zmq.SUB, 8701), (zmq.REQ, 8700), (zmq.DEALER, 8702)):
        socket = zmq.Context.instance().socket(kind)
        socket.linger = 0
        own = key and Key(key, Key.read(key).secret, Key.read(Path("keys/guest.key")).hub)
        own.connect(socket, f"10.77.0.1:{port}") if own else socket.connect(f"tcp://10.77.0.1:{port}")
        note = stream.transport.codec.pack({"command": "note", "text": "let in"})
        socket.subscribe(b"") if kind == zmq.SUB else socket.send(note)
        assert not socket.poll(300)
print(next(stream.subscribe("poses", address="10.77.0.1:8700", key="keys/guest.key")).frame)
"""


class Network:
    def __init__(self):
        self.names = {host: f"ws{os.getpid()}{host}" for host in HOSTS}

    def inside(self, host, *command):
        return ["ip", "netns", "exec", self.names[host], *map(str, command)]

    def do(self, host, command):
        subprocess.run(self.inside(host, *command.split()), check=True, capture_output=True)

    def build(self):
        for name in self.names.values():
            subprocess.run(["ip", "netns", "add", name], check=True, capture_output=True)
        self.do("hub", "ip link add switch type bridge")
        for number, host in enumerate(HOSTS, 1):
            device = "switch" if host == "hub" else "wire"
            if host != "hub":
                self.do(
                    "hub", f"ip link add to{host} master switch up type veth peer name wire netns {self.names[host]}"
                )
            for command in (f"addr add 10.77.0.{number}/24 dev {device}", f"link set {device} up", "link set lo up"):
                self.do(host, f"ip {command}")


@pytest.fixture
def network():
    network = Network()
    try:
        network.build()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("making network namespaces needs iproute2, and root")
    else:
        wingstream("keys", "keys", *HOSTS, "guest")
        yield network
    finally:
        for name in network.names.values() if shutil.which("ip") else ():
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def begin(network, start, host, rig, *options):
    return start("run", rig, "--host", host, "--out", host, *options, prefix=network.inside(host), wait=False)


def test_hosts_give_the_one_machine_tables_and_their_folders_are_one_recording(network, rig, full, start, tmp_path):
    rig = rig(hosts=HOSTS, record={"level": "patches"})
    runs = [begin(network, start, host, rig) for host in ("h1", "hub", "h2")]
    assert "rig differs in 'track'" in begin(network, start, "h3", rig, "--set", "track.gate_px=9").wait(status=2)
    for running in [*runs, begin(network, start, "h3", rig)]:
        running.wait()
    assert table_bytes(exported(tmp_path / "hub")) == table_bytes(full[1])
    assert sorted(path.name for path in Path("h2").iterdir()) == ["patches-cam2", "wingstream.json"]
    for host in HOSTS:
        shutil.copytree(host, "whole", dirs_exist_ok=True)
    quickly("replay", "whole", "--out", "again")
    assert table_bytes(exported(tmp_path / "again")) == table_bytes(full[1])
    secrets = [Key.read(path).secret for path in Path("keys").glob("*.key")]
    assert {path.stat().st_mode & 0o777 for path in Path("keys").iterdir()} == {0o600}
    assert not any(
        key in path.read_bytes() for key in secrets for path in [*Path("whole").rglob("*.*"), *Path().glob("*.log")]
    )


def test_a_cut_link_is_accounted_for_and_strangers_get_nothing(network, rig, start, tmp_path):
    rig, options = rig(hosts=HOSTS, monitor={"enabled": False}), ("--fps", 30, "--realtime", "--loop", 999)
    hub, *others = [begin(network, start, host, rig, *options) for host in HOSTS]
    wait_for(lambda: "running at frame" in hub.log.read_text())
    if shutil.which("nft"):
        for rule in ("table inet t", "chain inet t c { type filter hook input priority 0 ; }"):
            network.do("hub", f"nft add {rule}")
        network.do("hub", "nft add rule inet t c iifname switch numgen random mod 100 0 drop")
    network.do("hub", "ip link set toh2 down")
    hub.printed("Host 'h2' is cut")
    wingstream("keys", "strangers", "stranger")
    listener = subprocess.run(
        network.inside("h1", sys.executable, "-c", LISTENER), capture_output=True, timeout=PATIENCE_S
    )
    assert listener.returncode == 0, listener.stderr
    network.do("hub", "ip link set toh2 up")
    hub.printed("Host 'h2' is back")
    hub.printed("h2: the link to the hub lost")
    subprocess.run(
        network.inside("h3", COMMAND, "note", "from afar", "--to", "10.77.0.1:8700", "--key", "keys/guest.key"),
        check=True,
    )
    hub.signal(signal.SIGINT)
    for running in (hub, *others):
        running.wait()
    tables = exported(tmp_path / "hub")
    events, camera = summary(tables)["events"], summary(tables)["cameras"]["cam2"]
    cut, back = (event["frame"] for event in events if event["kind"] == "link")
    during = [
        row for row in rows(tables / "tracks3d.csv") if cut < int(row["frame"]) < back - 45 or int(row["frame"]) == cut
    ]
    assert {row["views"] for row in during} & {"2", "3"} == {"2"}
    assert [event["text"] for event in events if event["kind"] == "note"] == ["from afar"]
    assert sum(event["kind"] == "clock" for event in events) == 3
    assert camera["frames"] + camera["dropped"] == camera["last_frame"] + 1 > back
    assert summary(tables)["messages_lost"]["views"] > 30
