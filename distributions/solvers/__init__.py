"""What a kernel hands to a copula: a solver for scores, and one for directions."""
