"""The machinery behind `ermea.sweep`, which `sweeping.py` puts together."""
