"""Supervised PageRank."""
