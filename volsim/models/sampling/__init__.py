"""Ways to draw from a density of one variable that is known up to a constant.

The process names the density, and each method makes n draws from it. They are NumPy across the
replicates and the draws, so that a user's function serves as a built-in one does.
"""
