"""Formulas, parsed and evaluated without running any of their text."""
