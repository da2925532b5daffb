"""Files, tables and frames in; two frames with our own column names out."""
