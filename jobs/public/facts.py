"""Train on a knowledge graph's facts, and ask for its test's by filtered ranking."""

import resource
import time
from collections.abc import Mapping
from pathlib import Path

from jobs.public.commands import ONE_CORE, evaluate, sprank

METRICS = "mrr", "hit@1", "hit@10"


def measure_split(files: Mapping[str, Path], asked: str, out: Path) -> list[list[str]]:
    """Rows for PageRank and the preset. The test's graph is `new`, if there is one."""
    sprank("build", files["train"], "--shape", "triples", "--out", out / "facts")
    began = time.process_time()
    preset = "--preset", "quality", "--metric", "mrr"
    sprank("train", out / "facts" / "train", "--out", out / "run", *preset, *ONE_CORE)
    seconds, kilobytes = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF)[2]
    is_inductive = asked == "test" and "new" in files
    graph = files["new" if is_inductive else "train"]
    known = ("--known", files["valid"]) if asked == "test" and not is_inductive else ()
    questions = "--hide", 0, "--ask", files[asked], *known
    sprank("build", graph, "--shape", "triples", *questions, "--out", out / "asked")
    means = evaluate(out / "asked" / "all", [Path("pagerank"), out / "run"], METRICS)
    pagerank, learned = ([f"{own[metric]:.4f}" for metric in METRICS] for own in means)
    costs = f"{seconds:.0f}", f"{kilobytes / 1e6:.2f}"
    return [["pagerank", *pagerank, "", ""], ["preset", *learned, *costs]]
