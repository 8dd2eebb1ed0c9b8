"""Tunings as format 1 stored them."""
