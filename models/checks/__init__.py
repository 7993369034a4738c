"""Findings, residuals, goodness of fit, cross-validation and selection."""
