"""Fitting an array model to captures."""
