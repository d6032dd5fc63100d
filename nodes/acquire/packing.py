"""Grey pixel formats as cameras and their files pack them, unpacked to 8 or 16 bits with their values kept."""

import numpy as np

from stream.messages import Array

# GenICam's codes. The second byte from the top is the bits that a pixel takes.
FORMATS = {
    0x01080001: "Mono8",
    0x01100003: "Mono10",
    0x01100005: "Mono12",
    0x01100025: "Mono14",
    0x01100007: "Mono16",
    0x010A0046: "Mono10p",
    0x010C0047: "Mono12p",
    0x010E0104: "Mono14p",
    0x010C0004: "Mono10Packed",
    0x010C0006: "Mono12Packed",
}
BITS = {name: code >> 16 & 255 for code, name in FORMATS.items()}


def unpack_bits(data: Array, bits: int, count: int, big_endian: bool = False) -> Array:
    """`count` values from a stream with no gaps, lowest bit first or highest bit first."""
    group = 8 // np.gcd(bits, 8)  # values that end on a byte
    group_bytes = group * bits // 8
    groups = -(-count // group)
    total_bytes = groups * group_bytes
    padded = np.zeros(total_bytes + 2, np.uint8)  # Each value is cut from three bytes, so the last reads two more.
    padded[: min(len(data), total_bytes)] = data[:total_bytes]
    values = np.empty((groups, group), np.uint16)
    for place in range(group):
        start, shift = divmod(place * bits, 8)
        first, second, third = (padded[start + byte :: group_bytes][:groups].astype(np.uint32) for byte in range(3))
        if big_endian:
            word = (first << 16 | second << 8 | third) >> (24 - bits - shift)
        else:
            word = (third << 16 | second << 8 | first) >> shift
        values[:, place] = word & ((1 << bits) - 1)
    return values.ravel()[:count]


def unpack(data: Array, name: str, width: int, height: int, padding: int = 0) -> Array:
    """A new (height, width) picture from bytes. `padding` is the bytes after each row. Too few raise ValueError."""
    bits = BITS[name]
    count = width * height
    if padding:
        row = -(-width * bits // 8)
        rows = data[: height * (row + padding)].reshape(height, row + padding)[:, :row]
        if width * bits % 8:
            return np.concatenate([unpack(own, name, width, 1) for own in rows])
        data = rows.ravel()
    if len(data) * 8 < count * bits:
        raise ValueError("too few bytes")
    if bits in (8, 16):
        return data[: count * bits // 8].view(np.uint8 if bits == 8 else "<u2").reshape(height, width).copy()
    if not name.endswith("Packed"):
        return unpack_bits(data, bits, count).reshape(height, width)
    # GigE Vision's own: two pixels' high bytes around a byte of their low bits.
    first, low, second = np.resize(data, (-(-count // 2), 3)).T.astype(np.uint16)
    low_bits = int(name.removeprefix("Mono").removesuffix("Packed")) - 8
    mask = (1 << low_bits) - 1
    pairs = [(first << low_bits) | (low & mask), (second << low_bits) | ((low >> 4) & mask)]
    return np.stack(pairs, axis=1).ravel()[:count].reshape(height, width)
