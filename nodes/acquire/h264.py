"""Notices that an H.264 stream lacks a frame on which others are built. FFmpeg makes one up, and does not say so."""

import re

SLICE, IDR_SLICE, SEQUENCE_PARAMETERS = 1, 5, 7  # kinds of unit
HIGH_PROFILES = {44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244}  # whose parameters have more fields
HEAD_BYTES = 512  # of a unit, in which all that is read here lies


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._bits = "".join(f"{byte:08b}" for byte in data.replace(b"\0\0\3", b"\0\0"))

    def number(self, length: int) -> int:
        taken, self._bits = self._bits[:length], self._bits[length:]
        return int(taken, 2)

    def golomb(self) -> int:
        return self.number(2 * self._bits.index("1") + 1) - 1


class FrameNumbers:
    """Each reference frame's number is one more than the last one's (ITU-T H.264, 7.4.3)."""

    def __init__(self, parameters: bytes) -> None:
        self._length = 0  # of a number, in bits
        self._last: int | None = None
        self.follows(parameters)

    def follows(self, packet: bytes) -> bool:
        """False if a reference frame is missing before this packet, or its header is damaged."""
        try:
            for start in re.finditer(b"\0\0\1", packet):
                unit = packet[start.end() : start.end() + HEAD_BYTES]
                kind = unit[0] & 31
                if kind == SEQUENCE_PARAMETERS:
                    self._length = _number_length(_Bits(unit[1:]))
                elif kind in (SLICE, IDR_SLICE) and self._length:
                    return self._is_next(_Bits(unit[1:16]), kind == IDR_SLICE, is_reference=unit[0] >> 5 > 0)
        except (ValueError, IndexError):
            return False
        return True

    def _is_next(self, header: _Bits, is_first: bool, is_reference: bool) -> bool:
        for _ in ("first macroblock", "kind of slice", "picture parameters"):
            header.golomb()
        number = header.number(self._length)
        follows = is_first or self._last is None or (number - self._last) % (1 << self._length) <= 1
        self._last = number if is_reference else number - 1
        return follows


def _number_length(bits: _Bits) -> int:
    profile = bits.number(8)
    bits.number(16)  # constraints and level
    bits.golomb()  # the parameters' id
    if profile in HIGH_PROFILES:
        is_full_colour = bits.golomb() == 3
        if is_full_colour:
            bits.number(1)
        bits.golomb(), bits.golomb(), bits.number(1)  # the depths, and lossless coding
        if bits.number(1):
            for index in range(12 if is_full_colour else 8):
                if bits.number(1):
                    _skip_scaling_list(bits, 16 if index < 6 else 64)
    return bits.golomb() + 4


def _skip_scaling_list(bits: _Bits, size: int) -> None:
    scale = 8
    for _ in range(size):
        code = bits.golomb()
        scale = (scale + ((code + 1) // 2 if code % 2 else -code // 2)) % 256
        if not scale:
            return
