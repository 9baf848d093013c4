"""Certificates: their data, their check and their files."""

from .certificate import Certificate, load_certificate
from .issuing import issue

__all__ = ["Certificate", "issue", "load_certificate"]
