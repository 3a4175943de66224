"""Geometry, subcarriers, coupling, the combiner, the array model and the capture."""
