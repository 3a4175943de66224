"""Capture and calibration files."""
