"""Readers of the files that users bring: model files, integrals and densities of states."""
