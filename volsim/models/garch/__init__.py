"""GARCH and its relatives, of any order."""
