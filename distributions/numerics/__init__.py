"""Arithmetic on the circle, normal tails, roots and small linear algebra."""
