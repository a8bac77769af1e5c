"""Splits the epochs, fits the detectors, and makes the tables that compare them."""
