import zmq

from stream import Event, Stamp
from stream.graph import Edge
from stream.messages import Custom
from stream.runtime.governor import Governor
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
