"""`sprank rank`: stream a model's ranking to a file."""

from contextlib import suppress

import pyarrow as pa

from sprank import progress
from sprank.commands.rank.formats import writer_for
from sprank.datasets.dataset import Placement
from sprank.datasets.request import KINDS
from sprank.engines.scores import open_for, ranked
from sprank.errors import InputError
from sprank.model.space import Space
from sprank.run_folder.folder import belongs_to_run
from sprank.storage.location import Location, PathLike
from sprank.tables.parts import find_parts
from sprank.tables.source import Source
from sprank.workers.cluster import refuse_temporary


def rank_to_file(
    source: Source, space: Space, out: PathLike, placement: Placement, top: int | None = None
) -> int:
    """In the format that the file's name ends in. Returns the rows."""
    location = Location.of(out)
    refuse_temporary(location)
    write = writer_for(location)
    inputs = []
    for kind in KINDS:
        with suppress(InputError):  # reading reports it, if ranking needs that table
            inputs += [part.content for part in find_parts(source, kind)]
    if belongs_to_run(location) or location in inputs:
        raise InputError(f"{location} is part of the data or of a run. Choose another --out.")
    sizes: list[int] = []

    def counting(piece: pa.Table) -> pa.Table:
        sizes.append(len(piece))
        return piece

    with (
        open_for(source, space.model, placement) as dataset,
        progress.task("Ranking"),
        location.create() as stream,
    ):
        write(stream, map(counting, ranked(dataset, space, top)))
    return sum(sizes)
