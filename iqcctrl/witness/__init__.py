"""The worst linear members of a class: they bound the truth from the other side."""

from .searches import worst_rate
from .survey import InnerSurvey, LinearSurvey

__all__ = ["InnerSurvey", "LinearSurvey", "worst_rate"]
