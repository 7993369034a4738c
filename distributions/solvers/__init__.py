"""Gaussian linear algebra behind one interface, so that dense and fast solvers swap freely."""
