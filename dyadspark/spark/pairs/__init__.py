"""Stage 3: rows to the totals of unordered pairs."""
