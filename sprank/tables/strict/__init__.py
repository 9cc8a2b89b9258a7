"""Readers that are told the format, and guess nothing. What does not fit it is refused."""
