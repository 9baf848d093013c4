"""Test settings shared by tests/ and the docstring examples."""

import os

# One BLAS thread each, since the tests run in parallel; and no display.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# These import PyTorch, which is optional, and hold no examples.
collect_ignore = ["iqcctrl/loop/networks/pytorch.py", "iqcctrl/loop/networks/tracing.py"]
