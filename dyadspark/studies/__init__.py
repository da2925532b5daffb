"""A/A tests, planning and simulations, all on the production inference."""
