"""The algebra of the projected copula, which integrates the radii out."""
