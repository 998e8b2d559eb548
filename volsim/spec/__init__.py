"""A job file becomes a checked job, and a job is a grid of cells."""
