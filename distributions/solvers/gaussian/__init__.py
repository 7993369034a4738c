"""The Gaussian algebra of scores behind one interface, so that solvers swap freely."""
