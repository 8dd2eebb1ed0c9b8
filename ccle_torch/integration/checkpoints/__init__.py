"""Heads in checkpoints and in files of their own."""
