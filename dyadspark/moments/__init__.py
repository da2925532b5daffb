"""The seam between data and inference: a few sums and counts, and their NumPy producer."""
