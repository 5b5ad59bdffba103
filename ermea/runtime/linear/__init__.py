"""Steady states on one kept space."""
