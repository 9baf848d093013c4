"""A result in the loop's own names and units, and its layout as text and as HTML."""

from .layout import Report, report
from .physical import describe_members, ranges, worst_case

__all__ = ["Report", "describe_members", "ranges", "report", "worst_case"]
