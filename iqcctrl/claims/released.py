"""The released names of three methods of a claim, which subclasses may still call or define."""

from collections.abc import Callable
from typing import Any


def _ladder(method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, survey, attained, tol: method(self, survey, attained, tol)


def _worst(method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, survey: method(self, survey)


def _variant(method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, share, survey: method(self, share, survey)


# By current name: the released name, and what gives a method its released arguments.
_RENAMED = {
    "bisection_range": ("ladder", _ladder),
    "worst_member": ("worst", _worst),
    "with_free_scalar": ("variant", _variant),
}


def with_both_names(claim: type) -> None:
    """Give the class each method under both names, whichever of them it or a mixin defines."""
    for current, (released, adapt) in _RENAMED.items():
        own = next(vars(base) for base in claim.__mro__ if {current, released} & {*vars(base)})
        if released not in own:
            setattr(claim, released, adapt(own[current]))
        elif current not in own:
            setattr(claim, current, own[released])
