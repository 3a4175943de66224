"""Hydra entry points, reports and plots."""
