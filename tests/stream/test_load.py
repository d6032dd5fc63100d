import dataclasses

import pytest
import zmq

from stream import Context, Event, Node, Stamp
from stream.graph import Edge
from stream.messages import Beats, Custom, Paths3D, Poses
from stream.runtime.governor import Governor
from stream.runtime.router import BATCH_S, Router, live_batch_s
from stream.topics import TOPIC_OF
from stream.transport.codec import Packet
from stream.transport.edges import Inbox, Outbox, free_address
from tests.support import wait_for


def test_work_is_shed_in_order_and_taken_up_again_in_reverse():
    governor, steps = Governor(), []
    for tick in range(400):
        if governor.update(tick / 4, 1.0 if tick < 20 else 0.0):
            steps.append(governor.shed)
    order = ["previews", "pose", "wingbeat"]
    assert steps == [order[:1], order[:2], order, order[:2], order[:1], []]


def test_nothing_is_shed_while_the_graph_is_catching_up():
    governor = Governor()
    governor.update(0.0, 2.0)
    assert not any(governor.update(tick, 2.0 * 0.7**tick) for tick in range(1, 20))


def test_a_live_edge_never_waits_counts_what_it_drops_and_keeps_what_is_essential():
    with zmq.Context() as context:
        edge = Edge("a", "b", free_address())
        outbox = Outbox(context, edge, live=True, while_waiting=None)
        for frame in range(1000):
            outbox.send(Packet.of(Custom(frame=frame, name="", data={})), at_once=True)
            outbox.send(Packet.of(Stamp(frame=frame, frame_id=0, camera_ns=0, host_ns=0, dropped=0)), at_once=True)
        outbox.send(Packet.of(Event(kind="last", text="")), at_once=True)
        inbox, came = Inbox(context, edge, live=True), []

        def all_came():
            outbox.flush()
            while (batch := inbox.take()) is not None:
                came.extend(Packet.from_wire(wire) for wire in batch)
            return came and came[-1].topic.name == "events"

        wait_for(all_came)
        context.destroy(linger=0)
    assert [packet.frame for packet in came if packet.topic.name == "stamps"] == list(range(1000))
    assert 0 < outbox.dropped["custom"] == 1000 - sum(packet.topic.name == "custom" for packet in came)


@pytest.mark.parametrize("kind", [Paths3D, Beats, Poses])
@pytest.mark.parametrize("live", [True, False])
def test_the_way_to_a_pose_waits_for_a_batch_only_from_files(kind, live):
    heard = []
    listener = Node(Context())
    listener.inputs = (TOPIC_OF[kind].name,)
    listener.process = heard.append
    router = Router([listener], [], live, print)
    router.publish(kind(**{field.name: 0 for field in dataclasses.fields(kind)}))
    assert len(heard) == live
    router.flush()
    assert len(heard) == 1


@pytest.mark.parametrize("fps", [9, 25, 30, 50, 100, 131.5, 400])
def test_a_live_batch_ends_well_between_two_frames(fps):
    assert 0.3 < live_batch_s(fps) * fps % 1 < 0.7
    assert live_batch_s(fps) < 2 * BATCH_S
