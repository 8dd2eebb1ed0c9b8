"""Checked rows, frames and their roles."""
