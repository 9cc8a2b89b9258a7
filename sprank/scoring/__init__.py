"""From a model and a batch of graphs to scores, losses, gradients and NDCG."""
