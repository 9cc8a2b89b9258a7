"""The public sets of docs/experiments.md: how each is built, and the table of results."""
