"""Scenes and their captures."""
