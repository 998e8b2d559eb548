"""Reading results, stored or not: selections, queries, wide tables, comparisons and replays."""
