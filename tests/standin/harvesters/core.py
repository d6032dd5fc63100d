"""Cameras on one trigger wire: 12 bits packed, padded rows, a metadata row, wrapping ids, and a plug to pull.

The wire and the plugs are files in the current folder. Every pixel holds the number of its trigger.
"""

import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

FPS, WIDTH, HEIGHT, PADDING, BROKEN_EVERY = 25 * 1.003, 64, 33, 4, 17
WIRE = Path("wire")


def first_trigger_s():
    try:
        return float(WIRE.read_text())
    except FileNotFoundError:
        return None


class Callback:
    pass


class Harvester:
    def add_file(self, path, check_existence, check_validity):
        pass

    def update(self):
        self._serials = [serial for serial in "ab" if not Path(f"unplugged-{serial}").exists()]
        self.device_info_list = [SimpleNamespace(property_dict={"serial_number": serial}) for serial in self._serials]

    def create(self, index):
        return Acquirer(self._serials[index])

    def reset(self):
        pass


class Acquirer:
    Events = SimpleNamespace(INCOMPLETE_BUFFER=0)

    def __init__(self, serial):
        values = {"Width": WIDTH, "Height": HEIGHT, "PixelFormat": "Mono12p", "TriggerMode": "Off"}
        values |= {"IRFormat": "TemperatureLinear10mK", "GevTimestampTickFrequency": 1_000_000}
        self._nodes = SimpleNamespace(**{name: SimpleNamespace(value=value) for name, value in values.items()})
        self._serial, self.remote_device = serial, SimpleNamespace(node_map=self._nodes)

    def add_callback(self, event, callback):
        self._incomplete = callback

    def start(self):
        if self._nodes.TriggerMode.value == "Off" and not WIRE.exists():
            Path("wire.new").write_text(str(time.time()))
            Path("wire.new").rename(WIRE)
        self._first = self._next = int((time.time() - began) * FPS) + 1 if (began := first_trigger_s()) else 1

    def try_fetch(self, timeout, is_raw):
        began = first_trigger_s()
        if not began or Path(f"unplugged-{self._serial}").exists() or time.time() < began + self._next / FPS:
            return time.sleep(timeout)
        trigger, self._next = self._next, self._next + 1
        if trigger % BROKEN_EVERY == 0:
            return self._incomplete.emit()
        rows = np.tile(np.uint8([trigger & 255, trigger >> 8 & 15 | (trigger & 15) << 4, trigger >> 4]), (HEIGHT, 32))
        rows[0], count = 255, trigger - self._first
        return SimpleNamespace(
            raw_buffer=np.pad(rows, ((0, 0), (0, PADDING)), constant_values=170).tobytes(),
            pixel_format=0x010C0047,
            padding_x=PADDING,
            frame_id=(65520 + count) % 65535 + 1,
            timestamp=1 + round(1e6 * count / FPS),
            parent=SimpleNamespace(queue_buffer=lambda buffer: None),
        )

    def stop(self):
        if self._nodes.TriggerMode.value == "Off":
            WIRE.unlink(missing_ok=True)

    destroy = stop
