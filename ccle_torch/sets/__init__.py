"""Geometry alone: ellipsoids, intervals, unions and structured scales."""
