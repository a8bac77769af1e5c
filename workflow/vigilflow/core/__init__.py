"""Holds what all other parts use: errors, the registry, files, names and text."""
