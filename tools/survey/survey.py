"""A night's answer for each line: as measured, as corrected, and as audited, in the survey's own times."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream.messages import Array
from stream.recording.reader import Recording
from tools.survey.audit import Audit, Estimate, most_unobserved
from tools.survey.clock import SurveyClock, Terms
from tools.survey.corrections import Entry, Review
from tools.survey.counted import Counted, read_counts, totals_of

ROUND_BINS_S = (0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 86400)
USUAL_BINS = 40  # at most, unless the user chooses their length
MOST_BINS = 200_000


def round_times_s(clock: SurveyClock, start_s: float, stop_s: float, most: int, step_s: float | None = None) -> Array:
    """The start, the round times of the clock that follow it, and the stop."""
    step_s = step_s or next((own for own in ROUND_BINS_S if own * most >= stop_s - start_s), ROUND_BINS_S[-1])
    step_s = max(step_s, (stop_s - start_s) / MOST_BINS)
    zero = clock.at(0)
    since_midnight_s = 3600 * zero.hour + 60 * zero.minute + zero.second + zero.microsecond / 1e6 if zero else 0
    first, last = (math.floor((since_midnight_s + own) / step_s + 1e-9) for own in (start_s, stop_s - 1e-6))
    return np.array([start_s, *(np.arange(first + 1, last + 1) * step_s - since_midnight_s), stop_s])


@dataclass(frozen=True)
class Answer:
    counted: Counted
    corrected: Array  # the crossings after the verdicts
    verdicts: list[Entry]
    windows: list[Entry]
    estimate: Estimate | None

    @classmethod
    def of(cls, counted: Counted, review: Review) -> "Answer":
        windows = review.windows(counted.name)
        estimate = Audit(counted, windows).estimate(windows) if windows else None
        return cls(counted, review.corrected(counted), list(review.verdicts(counted.name).values()), windows, estimate)

    @property
    def checked(self) -> int:
        """Of the measured crossings."""
        return sum(verdict.action != "add" for verdict in self.verdicts)

    @property
    def reviewers(self) -> list[str]:
        return sorted({entry.who for entry in self.verdicts + self.windows})

    @property
    def emergence_s(self) -> dict[str, float]:
        """Of the crossings outwards. Empty if there were none."""
        times_s = self.corrected["frame"][self.corrected["direction"] > 0] / self.counted.fps
        return {"first": times_s[0], "median": float(np.median(times_s)), "last": times_s[-1]} if len(times_s) else {}


class Survey:
    def __init__(self, recording: Recording, terms: Terms) -> None:
        self.clock = SurveyClock.of(recording, terms)
        self.review = Review(recording.folder)
        self.answers = {name: Answer.of(counted, self.review) for name, counted in read_counts(recording).items()}
        self._bin_s = terms.bin_s

    def bin_edges_s(self, counted: Counted) -> Array:
        return round_times_s(
            self.clock, counted.frames.start / counted.fps, counted.frames.stop / counted.fps, USUAL_BINS, self._bin_s
        )

    def bins(self, answer: Answer) -> Iterator[dict[str, Any]]:
        """A bin that was not observed has no counts, which is not the same as none."""
        counted = answer.counted
        edges_s = self.bin_edges_s(counted)
        edges = np.ceil(edges_s * counted.fps - 1e-6)
        observed_s = np.diff(counted.observed_before(edges)) / counted.fps
        parts = [np.split(own, own["frame"].searchsorted(edges[1:-1])) for own in (counted.crossings, answer.corrected)]
        for index, (measured, corrected) in enumerate(zip(*parts, strict=True)):
            counts = totals_of(measured) | {f"corrected_{key}": count for key, count in totals_of(corrected).items()}
            when = self.clock.describe(edges_s[index])
            row = {"line": counted.name, "from_s": when.pop("time_s"), "until_s": round(edges_s[index + 1], 3), **when}
            is_known = observed_s[index] or len(corrected)
            yield row | {"observed_s": round(observed_s[index], 3)} | (counts if is_known else dict.fromkeys(counts))

    def figures(self) -> dict[str, Any]:
        sunset_s = self.clock.sunset_s
        lines = {
            name: {
                "measured": totals_of(answer.counted.crossings),
                "corrected": totals_of(answer.corrected),
                "checked_crossings": answer.checked,
                "audit": answer.estimate and answer.estimate._asdict(),
                "reviewers": answer.reviewers,
                "unobserved_s": round(answer.counted.unobserved_s, 3),
                "unobserved_at_most": most_unobserved(answer.counted),
                **{key: self.clock.describe(time_s) for key, time_s in answer.emergence_s.items()},
            }
            for name, answer in self.answers.items()
        }
        return {
            "site": self.clock.site.model_dump(),
            "start": self.clock.describe(0)["clock"],
            "sunset": None if sunset_s is None else self.clock.describe(sunset_s)["clock"],
            "lines": lines,
        }
