"""Solvers for a `problem.Problem`. Nothing that they return is trusted."""
