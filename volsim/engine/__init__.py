"""Cutting a job into shards, and running them. Nothing here knows a model by name."""
