"""Solvers for a `kyp.Problem`. Nothing that they return is trusted."""
