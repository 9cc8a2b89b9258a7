"""The paper's experiment, on any data, with the rankers that one would otherwise pick."""
