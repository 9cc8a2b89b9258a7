"""Metrics, and comparisons of models with each other and with simple rivals."""
