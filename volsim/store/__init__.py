"""All reading and writing of a results folder."""
