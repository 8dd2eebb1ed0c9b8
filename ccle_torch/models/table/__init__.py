"""The stored parts of a tuning for few outputs. `tuning.py` puts them together."""
