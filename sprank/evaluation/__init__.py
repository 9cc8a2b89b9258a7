"""Measure and compare rankers."""
