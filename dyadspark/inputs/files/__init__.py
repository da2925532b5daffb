"""A job's path, table or query as a frame that still has the user's columns."""
