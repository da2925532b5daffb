"""Stage 4: pairs to nodes, nodes to cells, and cells to Moments."""
