"""What a sign has to say."""

from typing import Any, NamedTuple

SURE_DEVIATIONS = 2.0  # by which a number of cases must exceed its limit while more evidence is still to come


class Finding(NamedTuple):
    kind: str
    text: str  # It follows the camera's name.
    remedy: str
    data: dict[str, Any]
    fault: bool = True


def exceeds(cases: float, limit: float, final: bool) -> bool:
    """Cases come by chance, so the first seconds of a sound run may hold more than their share."""
    return cases > limit + (0 if final else SURE_DEVIATIONS * limit**0.5)
