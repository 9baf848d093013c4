"""Feedforward neural networks, from arrays, PyTorch or scikit-learn.

A reader lists the model's `layers`, `drawing` makes them a diagram in exact arithmetic, and
`comparison` checks the finished loop against the model's own output.
"""

from .network import network

__all__ = ["network"]
