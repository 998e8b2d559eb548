"""GARCH, GJR, EGARCH and GQARCH, of any order."""
