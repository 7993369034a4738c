"""Marginals, kernels, Gaussian solvers, copulas and the PyMC distribution."""
