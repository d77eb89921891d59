"""The two errors that users see."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user supplied cannot be used. Each problem names the file, the place and the remedy."""

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        super().__init__("\n".join(self.problems))


class SolveError(RuntimeError):
    """The input was readable, but an engine or a solver could make nothing of it."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else the first few."""
    known = {choice.lower(): choice for choice in choices}
    if near := get_close_matches(word.lower(), known, n=1):
        return f"did you mean '{known[near[0]]}'?"
    if not known:
        return "there are none, so remove it"
    names = list(known.values())
    return f"use one of {', '.join(names[:12])}{' …' if len(names) > 12 else ''}"
