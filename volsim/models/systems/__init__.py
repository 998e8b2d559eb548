"""Several series together: vector autoregressions and cointegration.

A dataset's series are y and then its regressors, numbered from 1.
"""
