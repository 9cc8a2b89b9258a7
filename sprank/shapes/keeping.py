"""The pages that the labels or the features name, but the log does not."""

import logging
from collections.abc import Collection
from typing import Literal

import numpy as np
import pyarrow as pa

from sprank.errors import InputError
from sprank.shapes.joining import KEYS, absent, named, sorted_by_ids
from sprank.shapes.options import obeyed
from sprank.wording import counted

Kept = Literal["judged", "featured"]

log = logging.getLogger("sprank")


def with_kept(
    nodes: pa.Table, labels: pa.Table | None, features: pa.Table | None, keep: Collection[Kept]
) -> pa.Table:
    """Add the pages that are to be kept, and say how to keep the others."""
    obeyed("keep")
    if features is not None and "query" in features.column_names:
        outside = absent(features, nodes)
        if "featured" in keep:
            nodes = _with_seeds(nodes, outside, "featured")
        elif len(outside):
            log.info(
                f"The graphs lack {len(outside):,} of the {len(features):,} featured pages, such "
                f"as {named(outside)}. --keep featured adds them."
            )
    elif "featured" in keep:
        raise InputError(
            "--keep featured needs --features with a query column, to say in which graphs a page "
            "belongs."
        )
    if labels is not None:
        outside = absent(labels, nodes)
        _report_coverage(labels, outside, "judged" in keep)
        if "judged" in keep:
            nodes = _with_seeds(nodes, outside, "judged")
            if len(outside) and (outside["label"].to_numpy() > 0).all():
                log.warning(
                    "All those pages are relevant, so a model may learn that pages without "
                    "traffic are good, and the metrics will flatter it. Judge some bad pages too, "
                    "or use --keep featured with each query's candidates."
                )
    elif "judged" in keep:
        raise InputError("--keep judged needs --labels.")
    return nodes


def _report_coverage(labels: pa.Table, outside: pa.Table, kept: bool) -> None:
    covered = f"The graphs hold {len(labels) - len(outside):,} of the {len(labels):,} judged pages."
    if len(outside) and not kept:
        covered += (
            f" The rest, such as {named(outside)}, count only in NDCG's ideal ranking. "
            "--keep judged adds them."
        )
    log.log(logging.INFO if len(outside) < len(labels) else logging.WARNING, covered)


def _with_seeds(nodes: pa.Table, pages: pa.Table, kind: Kept) -> pa.Table:
    """They have no edges, so only as seeds can they score. The log's features are 0 for them."""
    log.info(f"Added {counted(len(pages), f'{kind} page')} that the log lacks, as seeds.")
    given = {key: pages[key] for key in KEYS} | {"seed": np.ones(len(pages), bool)}
    columns = {name: given.get(name, np.zeros(len(pages))) for name in nodes.column_names}
    return sorted_by_ids(pa.concat_tables([nodes, pa.table(columns).cast(nodes.schema)]))
