"""From a table to checked series."""
