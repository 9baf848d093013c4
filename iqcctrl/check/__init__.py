"""The trusted core: the check of a proof, which shares no code with the solvers and searches.

Start at `verdict`. docs/theory.md proves the theorems whose hypotheses are checked here.
"""
