"""The read-outs, one to a file."""
