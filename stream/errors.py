"""The two ways in which a command fails, and words for saying why."""

import difflib
import re
import sys
from collections.abc import Iterable


class InputError(Exception):
    """Bad input. The text is one line that names the file, the cause and the remedy."""


class RunError(Exception):
    """A run failed for a reason other than its input."""


def without_passwords(text: str) -> str:
    """A camera's address holds its password before the host, or, with some makers, in the path or the query."""
    text = re.sub(r"(\brtsps?:/+[^:/\s]*:)(?:(?!rtsps?:/).)*@", r"\1***@", text, flags=re.IGNORECASE)
    if re.search(r"\brtsps?:/", text, re.IGNORECASE):
        text = re.sub(
            r"((?:pass(?:word|wd)?|pwd|pw|token|auth|key|secret)=)[^&\s]*", r"\1***", text, flags=re.IGNORECASE
        )
    return text


def plain(text: str) -> str:
    """One line without passwords, or control characters, which could steer the terminal."""
    return without_passwords(re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text))


def warn(text: str) -> None:
    print(f"wingstream: {plain(text)}", file=sys.stderr)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest known one, or else the list."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word, names, n=1, cutoff=0.55)
    return f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(names)}"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
