"""Benchmarks: `python -m jobs.benchmark --help`. They need the development dependencies."""
