"""Specifications and results, to and from a file."""
