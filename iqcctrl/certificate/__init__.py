"""Certificates as the user handles them. Their check is in `iqcctrl.check`."""

from .certificate import Certificate, issue, load_certificate

__all__ = ["Certificate", "issue", "load_certificate"]
