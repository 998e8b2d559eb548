"""A study's cells: simulating datasets, estimating them, and the true values to aim at."""
