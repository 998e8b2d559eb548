"""Two-step GMM (Hansen 1982): minimise g'S⁻¹g, where g is the mean of the moment conditions.

S is their long-run variance about zero at a first estimate. It serves the second step, the standard
errors and J alike.
"""
