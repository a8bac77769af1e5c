"""Holds the reader of each file format."""
