"""How often the monitor gets a picture."""

from nodes.shared.run.description import Run

PREVIEWS_A_SECOND = 6.0  # of the viewer's time


def preview_step(run: Run) -> int:
    """Every so many frames there is a preview: the same frames in all cameras."""
    speed = run.replay.speed if run.replay and run.replay.speed else 1
    return max(round(run.fps * speed / PREVIEWS_A_SECOND), 1)
