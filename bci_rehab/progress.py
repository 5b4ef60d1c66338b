"""How long work tells of its progress."""

from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Is told how many steps of how many are done."""


def silent(done: int, total: int) -> None:
    """Tell nobody."""
