"""What to ask before an experiment: A/A tests and power."""
