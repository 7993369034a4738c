"""Angles with their units, times, sites and covariates, as immutable values."""
