"""Detectors of the mistakes that give wrong sets without an error."""
