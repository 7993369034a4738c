"""From data, a marginal, a kernel, a copula and priors to a PyMC model."""
