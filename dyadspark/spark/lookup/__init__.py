"""Stage 2: each end of a row finds its unit."""
