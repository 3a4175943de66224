"""Bounds, matching and error metrics."""
