"""Passes over the rows of enrolled users, with any partner, for the checks on the data."""
