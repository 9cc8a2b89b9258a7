"""Write an experiment's table, its curves, and their plot."""

import io
import json
import logging
from importlib.util import find_spec
from typing import Any

import pyarrow as pa

from sprank.commands.experiment.trials import Results
from sprank.optim.methods import METHODS
from sprank.storage import Location
from sprank.storage.delimited import delimited

log = logging.getLogger("sprank")

RESULTS_FILE = "results.json"


def write_results(results: Results, out: Location) -> dict[str, Any]:
    """Returns the content of results.json: the comparison, with each ranker's costs."""
    costs = {name: results.costs(name) for name in results.trials}
    summary = results.comparison.summary() | {"splits": len(results.tests), "costs": costs}
    (out / "results.csv").write(delimited(pa.Table.from_pylist([_row(summary, n) for n in costs])))
    curves = {name: results.trials[name][0].history for name in costs if name in METHODS}
    if curves:
        (out / "curves.csv").write(
            delimited(pa.concat_tables(_labelled(*c) for c in curves.items()))
        )
        _plot(curves, out / "loss.png")
    (out / RESULTS_FILE).write(json.dumps(summary, indent=2).encode() + b"\n")
    return summary


def _row(summary: dict[str, Any], name: str) -> dict[str, Any]:
    tests = summary["tests"].get(name, {})
    p_values = {f"p_{metric}": tests.get(metric, {}).get("p") for metric in summary["models"][name]}
    return {"ranker": name, **summary["models"][name], **p_values, **summary["costs"][name]}


def _labelled(name: str, history: pa.Table) -> pa.Table:
    return history.add_column(0, "ranker", pa.repeat(name, len(history)))


def _plot(curves: dict[str, pa.Table], file: Location) -> None:
    if not find_spec("matplotlib"):
        log.warning("The plot needs Matplotlib, which sprank's `plot` extra installs.")
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), dpi=150, layout="constrained")
    axes = figure.subplots()
    for name, history in curves.items():
        axes.plot(history["oracle_calls"], history["best_loss"], label=name, linewidth=1.2)
    axes.set(xscale="log", xlabel="oracle calls", ylabel="training loss of the method's answer")
    axes.set_title("Training on the first split")
    axes.legend(frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png")
    file.write(image.getvalue())
