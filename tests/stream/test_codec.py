import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from nodes.shared.tracking.rows import SETTLED_3D
from stream import Custom, InputError, Stamp
from stream.transport.codec import MalformedError, Packet, decode, encode, pack

STAMP = Stamp(frame=3, time_s=0.5, camera="à gauche", frame_id=4, camera_ns=None, host_ns=1 << 60, dropped=0)


@given(arrays(st.sampled_from(["u1", "<u2", ">f8", "?", SETTLED_3D]).map(np.dtype), array_shapes(min_side=0)))
def test_arrays_come_back_whole_and_writable(array):
    back = decode(encode(Custom(name="a", data={"array": array.T}))).data["array"]
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.T.shape, array.T.tobytes())
    assert back.flags.writeable


def test_a_packet_survives_the_wire():
    packet = Packet.from_wire(Packet.of(STAMP).wire)
    assert (packet.camera, packet.frame, packet.host_ns, packet.message) == ("à gauche", 3, 1 << 60, STAMP)


def test_a_topic_may_gain_fields_but_a_newer_version_is_refused():
    assert decode(pack(["stamps", 1, {**vars(STAMP), "humidity": 3}])) == STAMP
    with pytest.raises(InputError, match="version 2"):
        decode(pack(["stamps", 2, vars(STAMP)]))


def test_objects_are_never_sent():
    with pytest.raises(TypeError):
        encode(Custom(name="a", data={"array": np.array([print])}))


@given(st.data())
def test_damaged_bytes_give_a_message_or_a_named_error(draws):
    payload = bytearray(encode(Custom(name="a", data={"array": np.zeros(2, SETTLED_3D)})))
    payload[draws.draw(st.integers(0, len(payload) - 1))] = draws.draw(st.integers(0, 255))
    try:
        assert isinstance(decode(bytes(payload)), Custom)
    except (MalformedError, InputError) as error:
        assert str(error)
