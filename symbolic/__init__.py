"""Symbolic layer."""
