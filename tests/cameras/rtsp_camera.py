"""Publishes a film to an RTSP server in real time, as a camera would: rtsp_camera.py FILM ADDRESS [EVERY:FAULT].

The film runs in a loop by the wall clock, whether or not the server answers.
"""

import contextlib
import itertools
import sys
import time

import av

film, address, *faults = sys.argv[1:]
every, _, fault = (faults or ["0:"])[0].partition(":")
with av.open(film) as source:
    video = source.streams.video[0]
    packets = [(bytes(packet), packet.pts, packet.dts, packet.is_keyframe) for packet in source.demux() if packet.size]
    step = round(1 / video.average_rate / video.time_base)
    began_s = time.monotonic()
    out = None
    for number in itertools.count():
        data, pts, dts, is_key = packets[number % len(packets)]
        time.sleep(max(began_s + number / float(video.average_rate) - time.monotonic(), 0))
        if fault and number % int(every) == int(every) - 1 and not is_key:
            if fault == "lose":
                continue
            data = data[: len(data) // 2] + bytes(byte ^ 0x55 | 1 for byte in data[len(data) // 2 :])
        try:
            if out is None:
                out = av.open(address, "w", format="rtsp", container_options={"rtsp_transport": "tcp"})
                out.add_stream_from_template(video)
            packet = av.Packet(data)
            shift = (number // len(packets) * len(packets) + 10) * step
            packet.pts, packet.dts, packet.time_base = pts + shift, dts + shift, video.time_base
            packet.stream, packet.is_keyframe = out.streams[0], is_key
            out.mux(packet)
        except (av.FFmpegError, OSError):
            with contextlib.suppress(av.FFmpegError, OSError):
                out.close()
            out = None
