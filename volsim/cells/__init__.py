"""The results of a fit: its summary, its tables by date and its forecast scores."""
