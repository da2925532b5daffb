"""What to ask before an experiment: A/A tests, power and clusters."""
