"""Steady states and time evolution on one kept space."""
