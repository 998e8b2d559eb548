"""The results folder: writing it, resuming it, summarising it and reading it."""
