"""Optimisation and sampling that respect a likelihood's walls, for any PyMC model."""
