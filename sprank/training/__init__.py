"""From settings and a data set to a model: the start, the search, the preset and the run."""
