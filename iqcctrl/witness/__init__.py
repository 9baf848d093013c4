"""The worst linear members of a class: they bound the truth from the other side."""

from .searches import worst_rate
from .survey import LinearSurvey

__all__ = ["LinearSurvey", "worst_rate"]
