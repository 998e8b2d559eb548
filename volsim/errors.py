"""The two ways in which volsim says no."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The job, a file or an argument is wrong. Nothing was computed or changed."""


class RunError(RuntimeError):
    """The run stopped early. What it finished is stored, and the same call resumes it."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the valid name nearest to `word`, or with all of them if none is near."""
    names = list(choices)
    if nearest := difflib.get_close_matches(word.lower(), names, n=1):
        return f"Did you mean {nearest[0]}?"
    return f"Choose from: {', '.join(names)}."


def brief(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def as_sentence(error: BaseException) -> str:
    message = str(error)
    return message if message.endswith(tuple(".?!")) or "\n" in message else f"{message}."
