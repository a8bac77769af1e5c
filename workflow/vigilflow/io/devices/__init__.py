"""Recognises the tables that particular devices write, and their marks of lost samples."""
