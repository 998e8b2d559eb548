"""The results of a study: its summary, paired comparisons and replays."""
