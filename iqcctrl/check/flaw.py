"""How the check says that a proof fails."""

from typing import Any


class Flaw(Exception):
    """A hypothesis of the theorem does not hold."""


def require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise Flaw(otherwise)
