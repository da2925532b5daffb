"""The passes over a table. Each serves all the runs that read it, and together.py takes the runs through them."""
