"""Starting or finding a session, and what each engine can do."""
