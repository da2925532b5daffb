"""Results as terminal text, CSV, JSON and HTML."""
