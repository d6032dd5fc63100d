"""`wingstream run`: from settings to one recording, or to one a night."""

from datetime import UTC, datetime
from pathlib import Path

from nodes.shared.body.species import load_species
from nodes.shared.run.settings import Settings
from stream.errors import InputError, warn
from stream.recording.layout import check_free
from tools.run.awake import staying_awake
from tools.run.describe import describe_run
from tools.run.launch import launch
from tools.run.resume import is_interrupted, resume


def start_run(
    settings: Settings,
    out: Path | None,
    rig_folder: Path,
    realtime: bool = False,
    loops: int = 1,
    monitor_at: str | None = None,
    host: str | None = None,
) -> None:
    def record(folder: Path | None, until: datetime | None = None) -> bool:
        if host is None:
            run = describe_run(settings, realtime, loops)
            if not (folder and is_interrupted(folder, run)):
                return launch(run, folder, rig_folder, monitor_at, until=until)
            resume(folder, run, lambda rest, place: launch(rest, place, rig_folder, monitor_at))
            return False
        from tools.run.hosts import Share

        share = Share(settings, host)
        if folder and share.is_hub:
            check_free(folder)
        with share.handshake(realtime, loops, warn) as (described, peers):
            return launch(described, folder, rig_folder, monitor_at, share, peers, until)

    with staying_awake():
        if not settings.schedule.stop:
            record(out)
            return
        if not (realtime or settings.cameras[0].is_live):
            raise InputError("a schedule is for live cameras; leave it out, or add --realtime to rehearse it")
        from tools.run.schedule import nights, run_nights

        if not settings.schedule.start:
            record(out, next(nights(settings, datetime.now(UTC))).stop)
            return
        load_species(settings.species)  # A camera may be off until dusk, but this fault can be told now.
        run_nights(settings, out or Path(), record)
