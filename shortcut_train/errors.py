"""The errors that users are meant to read. Each message names the value, the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The problem, an option or a file cannot be used. Commands exit with status 2."""


class RunError(RuntimeError):
    """Ray, the cluster, the disk or a user's simulator failed. Commands exit with status 1."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The sentence that follows an unknown name: the nearest known one, or else all of them."""
    names = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), names, n=1)
    if nearest:
        return f"Did you mean '{names[nearest[0]]}'?"
    return f"Choose from: {', '.join(names.values())}."
