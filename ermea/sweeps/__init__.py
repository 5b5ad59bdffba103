"""Steady states on a grid of parameters. `sweep.py` puts the parts together."""
