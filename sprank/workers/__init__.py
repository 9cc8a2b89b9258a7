"""Where work runs: the seam, in this process or on a Ray cluster."""
