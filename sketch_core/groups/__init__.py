"""The candidates that `top` ranks within each group, where a key's first part is its group."""
