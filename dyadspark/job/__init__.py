"""The job file, reading, writing and the command line."""
