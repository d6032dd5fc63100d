"""Films of bright dots that flap and cross the picture, saved as cameras save them."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np

WIDTH, HEIGHT, BEAT_HZ = 240, 180, 6.5
LINE = "--line", f"{WIDTH // 2},0,{WIDTH // 2},{HEIGHT - 1}"


class Dots:
    """One sets out every `every_s`, between `from_s` and `until_s`, and takes 1.3 s over the picture at speed 1."""

    def __init__(self, seed, from_s=0.9, until_s=4.5, every_s=0.3, speed=1.0, noise=1.5):
        self.random = np.random.default_rng(seed)
        self.starts_s = np.arange(from_s, until_s, every_s)
        self.count = len(self.starts_s)
        self.rows = 25 + (np.arange(self.count) * 53 + self.random.uniform(0, 130)) % 130
        self.speeds = speed * self.random.uniform(180, 220, self.count)
        self.climbs = self.random.uniform(-10, 10, self.count)
        self.noise = noise

    def at(self, time_s):
        picture = 60 + self.noise * self.random.standard_normal((HEIGHT, WIDTH), np.float32)
        since_s = time_s - self.starts_s
        for dot in np.flatnonzero((since_s > 0) & (since_s * self.speeds < WIDTH + 30)):
            x = np.arange(WIDTH) - (since_s[dot] * self.speeds[dot] - 15)
            y = np.arange(HEIGHT)[:, None] - (self.rows[dot] + since_s[dot] * self.climbs[dot])
            wings = 4 * np.sin(2 * np.pi * BEAT_HZ * time_s + dot)
            picture += 130 * np.exp(-(x**2) / 6) * np.exp(-(y**2) / 6)
            picture += 45 * np.exp(-(x**2) / 10) * np.exp(-((y - wings) ** 2) / 6)
        return picture.clip(0, 255).astype(np.uint8)


def save(name, pictures, rate, codec="libx264", times_s=None, options=None, metadata=None, sound=False):
    Path(name).parent.mkdir(exist_ok=True)
    with av.open(name, "w") as file:
        file.metadata.update(metadata or {})
        stored = {"mjpeg": "yuvj420p", "ffv1": "gray"}.get(codec, "yuv420p")
        quality = {"crf": "20", "preset": "veryfast"} if codec.startswith("libx") else {}
        quality |= {"x265-params": "log-level=none"} if codec == "libx265" else {}
        video = file.add_stream(codec, rate, quality | (options or {}), width=WIDTH, height=HEIGHT, pix_fmt=stored)
        video.bit_rate = 0 if codec.startswith("libx") else 1_500_000
        tick = video.codec_context.time_base = Fraction(1, rate if times_s is None else 600)
        audio = sound and file.add_stream("aac", 32000, layout="mono")
        for index, pixels in enumerate(pictures):
            frame = av.VideoFrame.from_ndarray(pixels, "gray").reformat(format=stored)
            frame.pts, frame.time_base = index if times_s is None else round(times_s[index] / tick), tick
            file.mux(video.encode(frame))
            if audio:
                noise = np.random.default_rng(index).normal(0, 0.2, (1, 1024)).astype(np.float32)
                samples = av.AudioFrame.from_ndarray(noise, "fltp", "mono")
                samples.sample_rate, samples.pts = 32000, 1024 * index
                file.mux(audio.encode(samples))
        file.mux(video.encode())
    return Path(name)
