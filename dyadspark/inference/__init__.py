"""Moments in, result rows out. Nothing here imports Spark."""
