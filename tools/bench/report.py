"""A benchmark's figures as text."""

from typing import Any


def _percentiles(values: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.1f}" for name, value in values.items()) + " ms"


def _cost(shares: dict[str, Any]) -> str:
    return f"{shares['median']:.0%} more CPU ({shares['range'][0]:.0%} to {shares['range'][1]:.0%})"


def as_text(figures: dict[str, Any]) -> str:
    scene = figures["scene"]
    frame_ms = figures["frame_ms"]
    results, patches, live, full = (figures[name] for name in ("results", "patches", "live", "full"))
    viewer = figures["viewer_cost"]
    five = figures["five_viewers"]
    segment_ms = results["stage_cpu_ms"]["segment"] / figures["cameras"]
    lines = [
        f"Simulated: {figures['cameras']} cameras of {scene['width']}x{scene['height']} at {figures['fps']:g} fps, "
        f"{scene['kind']} scene, {scene['in_view']} in view. Machine: {figures['machine']}.",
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
        *(f"  {topic:<10}{_percentiles(values)}" for topic, values in live["latency_ms"].items() if values),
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
