"""What `sprank build` wrote and said."""

import pyarrow.parquet as pq


class Built:
    def __init__(self, folder, outcome):
        self.folder, self.err, self.out = folder, outcome.err, outcome.out

    def rows(self, name, *columns):
        table = pq.read_table(self.folder / f"{name}.parquet", columns=list(columns) or None)
        return [tuple(row.values()) for row in table.to_pylist()]

    @property
    def seeds(self):
        return [(query, node) for query, node, seed, *_ in self.rows("nodes") if seed]

    @property
    def edges(self):
        return self.rows("edges")
