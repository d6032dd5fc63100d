"""What a report says in words: the answer, and what limits it."""

from collections.abc import Iterator

from nodes.shared.run.description import Run
from stream.errors import counted
from stream.messages import Event
from stream.recording.reader import Recording
from tools.shared.growing import Growing
from tools.shared.wording import duration
from tools.survey.audit import MIN_WINDOWS, most_unobserved
from tools.survey.clock import SurveyClock
from tools.survey.counted import totals_of
from tools.survey.paths import MAIN_FLOW
from tools.survey.survey import Answer, Survey


def length(seconds: float) -> str:
    return counted(round(seconds / 60), "minute") if round(seconds) % 60 == 0 and seconds > 1 else f"{seconds:.3g} s"


def answer(found: Answer, clock: SurveyClock, line: str) -> str:
    """`line` is its name, if there are several."""
    measured, corrected = totals_of(found.counted.crossings), totals_of(found.corrected)
    ends_s = [frame / found.counted.fps for frame in (found.counted.frames.start, found.counted.frames.stop)]
    when = f"over {duration(ends_s[1] - ends_s[0])}"
    if clock.zero:
        first, last = (clock.text(own, "%H:%M") for own in ends_s)
        when = f"from {first} to {last}" if ends_s[1] - ends_s[0] > 120 else f"{when} from {first}"
        when += f" on {clock.text(ends_s[0], '%Y-%m-%d')}"
    where = f" across {line}" if line else ""
    if estimate := found.estimate:
        sure = (
            f"95% interval {estimate.low:,} to {estimate.high:,}"
            if estimate.more_to_halve
            else "all counted by a person"
        )
        text = f"A net {estimate.net:,} animals went out{where} {when} ({sure})"
        return f"{text}; Wingstream measured {measured['net']:,}."
    text = f"{corrected['out']:,} went out{where} and {corrected['in']:,} came back {when}"
    text += f": a net count of {corrected['net']:,}"
    if not found.verdicts:
        return f"{text}. This count is unchecked."
    checked = f"{found.checked:,} of its {counted(len(found.counted.crossings), 'crossing')}"
    return f"{text} after review. Wingstream measured {measured['net']:,}, and a person checked {checked}."


def limits(survey: Survey, run: Run) -> Iterator[str]:
    for name, found in survey.answers.items():
        yield from (f"{name}: {text}" if len(survey.answers) > 1 else text for text in _limits_of(found))
    if proposed := run.settings.count.proposed:
        yield (
            "Wingstream proposed the line, and took the main flow of the first tracks for out. Check the arrow."
            if proposed == MAIN_FLOW
            else f"Wingstream proposed the line, but {proposed}."
        )
    yield from survey.review.problems
    clock = survey.clock
    if not clock.zero:
        yield "The footage does not say when it was taken, so there are no times of day. Give it with --start."
    elif clock.site.latitude is None:
        yield "There is no sunset, as the place is not known. Give --latitude and --longitude."
    elif clock.sunset_s is None:
        yield "The sun did not set there that day."
    if clock.zero and run.cameras[0].filmed and clock.source.startswith("the footage"):
        yield "The times are the footage's own. A camera's clock or zone may be wrong; --start corrects them."


def _limits_of(found: Answer) -> Iterator[str]:
    people = ", ".join(found.reviewers)
    if not people:
        yield "Nobody has checked this count. 'wingstream review' does that, and gives it an interval."
    if found.verdicts:
        actions = [verdict.action for verdict in found.verdicts]
        done = {"accepted": "accept", "rejected": "reject", "reversed": "reverse", "added": "add"}
        tally = ", ".join(f"{actions.count(action):,} {word}" for word, action in done.items() if action in actions)
        yield f"Crossings were reviewed by {people}, last on {max(own.when for own in found.verdicts)[:10]}: {tally}."
    if estimate := found.estimate:
        more = f" About {estimate.more_to_halve} more would halve the interval." if estimate.more_to_halve else ""
        yield f"The answer rests on {counted(estimate.windows, 'window')}, counted blind by {people}.{more}"
    elif people:
        yield f"There is no interval: it needs {MIN_WINDOWS} windows counted blind, and has {len(found.windows)}."
    if any(window.seen_in == "patches" for window in found.windows):
        yield "Windows were counted on patches, which cannot show an animal that was never detected."
    if unobserved_s := found.counted.unobserved_s:
        yield (
            f"The line was not observed for {duration(unobserved_s) if unobserved_s > 1 else f'{unobserved_s:.2f} s'}, "
            "and nothing is added for that. Had each gap been as busy as the busiest spell within a minute of it, "
            f"{most_unobserved(found.counted):,} more would have crossed."
        )


def cautions(recording: Recording, events: list[Event]) -> Iterator[str]:
    """What makes the whole recording other than a plain night."""
    run = Run.of(recording.run)
    if any(spec.simulated for spec in run.settings.cameras):
        yield "These animals are simulated."
    if run.loops > 1:
        yield f"The footage was played up to {run.loops} times over (--loop), so each animal is counted that often."
    if run.replay and (run.replay.from_s or run.replay.until_s):
        yield "This is a replay of only a part of the recording."
    end = next((event for event in events if event.kind == "end"), None)
    is_damaged = recording.problems or any(event.kind in ("cut", "damaged") for event in events)
    if isinstance(recording, Growing) and not is_damaged:
        yield "The run was still going, so these are the counts so far."
    elif recording.cut or is_damaged:
        yield "The recording or its footage was cut or is damaged, so the counts may be too low."
    elif end is None or end.fault or (end.data.get("stopped") and not run.live):
        yield "The run did not reach the end of its input, so the counts may be too low."
