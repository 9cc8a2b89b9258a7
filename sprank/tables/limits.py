"""Sizes beyond which input is refused. Each is well above real use; docs/data.md lists them."""

FEATURES = 10_000
"""Columns in one table."""

CATEGORIES = 10_000
"""Values of a categorical column."""

INDICATORS = 256
"""Up to so many of them may each be held as a numeric column."""

KINDS = 10_000
"""Kinds of query in training."""

KIND_WEIGHTS = 200_000
"""Their own weights in all, which keeps a model within the limit on its file."""

CATEGORY_CHARACTERS = 200
"""One such value, which becomes part of a feature's name."""

LINE_BYTES = 1 << 20
"""One line of a text file."""

TEXT_BYTES = 4 << 30
"""One text file once it is decompressed, which one worker holds."""

PART_CELLS = 2_000_000_000
"""Rows times columns in one LETOR file, or in the row groups of Parquet that are read at once."""

EXPANDED_BYTES = 2 << 30
EXPANSION = 200
"""A file may need that much memory, or this many times its stored size, whichever is more."""

QUERY_NODES = 50_000_000
QUERY_EDGES = 500_000_000
"""One query's graph, which one worker holds and the kernels index with 32 bits."""

SHARED_EDGES = 500_000_000
"""Edges that one worker visits when it cuts a shared graph down to each of its queries."""
