"""From a model and some queries to scores, losses, gradients and metrics."""
