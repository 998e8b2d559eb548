"""The normal linear model under its conjugate prior."""
