"""Variances that switch between the regimes of a hidden Markov chain: SWARCH and MS-GARCH.

P(sₜ = j | sₜ₋₁ = i) is the parameter p_i_j, and the chain starts from its ergodic probabilities.
Regimes are numbered from 1 in names, and from 0 in the code.
"""
