"""A benchmark's figures as text."""

from typing import Any

from stream.errors import counted

COMPARED = {  # by the figure's name: its label, and its decimals
    "times_real_time": ("Times real time", 2),
    "3d_idf1": ("3D IDF1", 3),
    "2d_idf1": ("2D IDF1", 3),
    "memory_mb": ("Proportional set size, MB", 0),
    "steady positions p50": ("Paced: frame to position, median, ms", 1),
    "steady positions p99": ("  99th percentile", 1),
    "start positions max": ("  longest in the first second", 1),
    "steady poses p50": ("Paced: frame to pose, median, ms", 1),
    "steady poses p99": ("  99th percentile", 1),
    "start poses max": ("  longest in the first second", 1),
    "dropped": ("Paced: frames dropped in all turns", 0),
    "shed": ("Paced: times that work was shed", 0),
    "copies": ("Reading and segmenting a frame, in copies", 1),
    "cpu_ms": ("CPU for a set of frames, ms", 2),
}


def _percentiles(values: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.1f}" for name, value in values.items()) + " ms"


def _cost(shares: dict[str, Any]) -> str:
    return f"{shares['median']:.0%} more CPU ({shares['range'][0]:.0%} to {shares['range'][1]:.0%})"


def _heading(figures: dict[str, Any]) -> str:
    scene = figures["scene"]
    return (
        f"Simulated: {figures['cameras']} cameras of {scene['width']}x{scene['height']} at {figures['fps']:g} fps, "
        f"{scene['kind']} scene, {scene['in_view']} in view. Machine: {figures['machine']}."
    )


def as_text(figures: dict[str, Any]) -> str:
    frame_ms = figures["frame_ms"]
    results, patches, live, full = (figures[name] for name in ("results", "patches", "live", "full"))
    viewer = figures["viewer_cost"]
    five = figures["five_viewers"]
    segment_ms = results["stage_cpu_ms"]["segment"] / figures["cameras"]
    lines = [
        _heading(figures),
        "",
        f"Speed       {results['times_real_time']:.2f} times real time; {patches['times_real_time']:.2f} with patches, "
        f"which cost {_cost(figures['patches_cost'])} and are "
        f"{patches['smaller_than_raw']:.0f} times smaller than the frames",
        f"Start       {results['start_s']:.1f} s",
        "Memory      "
        + ", ".join(f"{mb:.0f} MB {when}" for when, mb in patches["memory_mb"].items())
        + " (peaks of all processes together, without the prepared frames)",
        f"Live        {live['frames']} frames, {live['dropped']} dropped, {len(live['faults'])} faults",
        *(f"              {fault}" for fault in live["faults"][:5]),
        *(
            f"  {topic:<10}{when}: {_percentiles(values)}"
            for part, when in (("start", "in the first second"), ("steady", "after it"))
            for topic, values in live[f"{part}_latency_ms"].items()
            if values
        ),
        f"Viewers     none: {viewer['previews'][0]} previews; one: {viewer['previews'][1]} previews, "
        f"{_cost(viewer)}; five, one of them stalled: {five['dropped']} dropped, "
        + ", ".join(f"{mb:.0f} MB {when}" for when, mb in five["memory_mb"].items()),
        f"Full frames {full['times_real_time']:.2f} times real time: {full['raw_mb_s']:.0f} MB/s in, "
        f"{full['written_mb_s']:.0f} MB/s to disk; a plain write does {figures['plain_write_mb_s']:.0f} MB/s",
        "",
        "CPU for a set of frames, with patches, in ms",
        *(f"  {stage:<24}{ms:6.2f}" for stage, ms in (*patches["stage_cpu_ms"].items(), ("total", patches["cpu_ms"]))),
        "",
        "CPU for one frame, in ms",
        f"  {'copying it':<24}{frame_ms['copy']:6.2f}",
        f"  {'segmentation':<24}{segment_ms:6.2f}",
        f"  {'MOG2 and components':<24}{frame_ms['mog2_components']:6.2f}  "
        f"({frame_ms['mog2_components'] / segment_ms:.0f} times as much)",
        "",
        "Accuracy against the simulator's truth",
        *(f"  {name:<24}{value:8.3f}" for name, value in figures["once"]["accuracy"].items()),
    ]
    return "\n".join(lines)


def comparison_as_text(figures: dict[str, Any]) -> str:
    def row(name: str, label: str, decimals: int) -> str:
        columns = ("other", decimals), ("this", decimals), ("ratios", 2)
        cells = (f"{figures[side][name]:.{places}f}" if name in figures[side] else "" for side, places in columns)
        return f"{label:<42}" + "".join(f"{cell:>10}" for cell in cells)

    stages = [name for name in figures["other"] | figures["this"] if name.startswith("stage ")]
    peer = figures["peer"]
    lines = [
        _heading(figures),
        f"Medians of {counted(len(figures['turns']['this']), 'turn')}, recording patches. "
        "Delays are after the first second, unless they say otherwise.",
        "",
        f"{'':<42}{figures['commit'][:9]:>10}{'this':>10}{'ratio':>10}",
        *(row(name, *shown) for name, shown in COMPARED.items()),
        *(row(name, name.replace("stage", " ", 1), 2) for name in stages),
        "",
        f"One frame: a copy takes {figures['frame_ms']['copy']:.2f} ms, "
        f"and MOG2 with components {figures['frame_ms']['mog2_components']:.1f} ms.",
        f"The peer (MOG2, trackpy, FFT; 2D only): {peer['cpu_ms']:.1f} ms a set, 2D IDF1 {peer['2d_idf1']:.3f}."
        if peer
        else "The peer was not run; 'pip install trackpy' adds it.",
    ]
    return "\n".join(lines)
