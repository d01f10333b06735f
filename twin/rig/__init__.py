"""Emulated devices, with the physics of the twin behind them."""
