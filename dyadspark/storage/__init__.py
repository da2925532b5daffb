"""Stored runs: in a local folder, on any file system that Spark knows, or in catalog tables."""
