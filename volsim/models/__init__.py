"""Processes and estimators, a folder to a family.

Settings load without numba: a model imports its kernels only when it first computes.
"""
