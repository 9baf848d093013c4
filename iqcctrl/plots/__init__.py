"""Plots, and the numbers behind them."""
