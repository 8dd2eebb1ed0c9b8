"""The stored parts of a tuning for many outputs. `tuning.py` puts them together."""
