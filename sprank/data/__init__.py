"""From files to checked tables to batches of graphs."""
