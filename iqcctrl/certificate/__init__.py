"""Certificates: their data, their check and their files."""

from .certificate import Certificate, load_certificate

__all__ = ["Certificate", "load_certificate"]
