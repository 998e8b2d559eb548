"""What is said about estimates: intervals, posterior summaries and performance measures."""

COLUMNS = ("estimate", "se", "lower", "upper", "p_value")
"""What an estimator can report about a parameter. NaN means that it does not."""
