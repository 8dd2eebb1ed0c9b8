"""Checked rows, frames and splits."""
