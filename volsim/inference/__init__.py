"""What is said about estimates: intervals, posterior summaries and performance measures."""

COLUMNS = ("estimate", "se", "lower", "upper", "p_value")
"""What an estimator can report about a parameter. NaN means that it does not."""

LOG_CHI2_MEAN = -1.2704
LOG_CHI2_VARIANCE = 4.9348
"""The moments of log ε² for a standard normal ε, rounded as Harvey (1976) gives them."""
