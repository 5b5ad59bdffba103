"""Emitted modules. `ermea generate` writes them; do not edit."""
