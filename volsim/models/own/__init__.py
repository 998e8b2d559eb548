"""A model that a user writes with @volsim.model: its process, its filters and its estimators."""
