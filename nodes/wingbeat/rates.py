"""The wingbeats that a run's animals can have, and what to tell the user when the frame rate leaves them in doubt."""

from typing import NamedTuple, Self

from nodes.shared.body.species import Species
from nodes.shared.run.settings import WingbeatSettings

# Times the typical beat. No one kind of animal flaps so much faster, so a range that goes beyond holds several kinds,
# as that of `bird` holds hummingbirds. A beat below this is not withheld for an alias above it.
USUAL_TIMES = 3.0
# Below 25 frames a second that would withhold even the typical beat of such a range, so the limit is lowered to this
# share of the frame rate, but not below twice the typical beat. The run says what the limit is.
USUAL_FPS_SHARE, LEAST_USUAL_TIMES = 0.625, 2.0


class Rates(NamedTuple):
    low_hz: float
    typical_hz: float
    usual_hz: float  # the fastest that an animal is taken to flap, unless it is seen to flap faster
    high_hz: float

    @classmethod
    def of(cls, species: Species, settings: WingbeatSettings, fps: float) -> Self:
        rates = species.wingbeat_hz
        usual_hz = min(rates.high, USUAL_TIMES * rates.typical)
        if usual_hz < rates.high:
            usual_hz = min(usual_hz, max(USUAL_FPS_SHARE * fps, LEAST_USUAL_TIMES * rates.typical))
        return cls(rates.low, rates.typical, settings.max_hz or usual_hz, settings.max_hz or rates.high)

    def are_measurable(self, fps: float) -> bool:
        """If not, every beat has an alias in the range."""
        return fps > self.low_hz + self.usual_hz

    def doubt(self, fps: float, name: str) -> tuple[str, str] | None:
        """What the frame rate does to the wingbeats of the species `name`, and the remedy. None if it does nothing."""
        if fps >= 2 * self.high_hz:
            return None
        if not self.are_measurable(fps):
            effect = "no wingbeat is given"
        else:
            sure_hz = fps - self.usual_hz if fps < 2 * self.usual_hz else max(self.usual_hz, fps - self.high_hz)
            effect = f"wingbeats above {sure_hz:.3g} Hz may be left empty"
            if self.usual_hz < self.high_hz and fps - self.usual_hz < self.high_hz:
                wrong_hz = max(self.usual_hz, fps - self.usual_hz)
                effect += f", and an animal that flaps faster than {wrong_hz:.3g} Hz may be given too slow a beat"
        text = f"{fps:.4g} frames a second are too few for {name}, which flaps at up to {self.high_hz:g} Hz: {effect}"
        remedy = f"Film at {2 * self.high_hz:g} frames a second or more"
        if fps > 2 * self.low_hz:
            remedy = (
                "If you know your animals' fastest beat, give it with --set wingbeat.max_hz or in a species file; "
                f"up to {fps / 2:.4g} Hz can be measured"
            )
        return text, remedy
