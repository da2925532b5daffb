"""Stage 1: assignment rows to enrolled units."""
