"""From checked tables to batches of graphs in the workers' memory."""
