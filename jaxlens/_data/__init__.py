"""Observations, their noise, the model of the sky behind them, and simulations."""
