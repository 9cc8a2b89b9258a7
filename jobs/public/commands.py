"""Run sprank's commands in this process, as a user would type them."""

import io
import json
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path

from sprank.cli import main

ONE_CORE = "--workers", 0, "--threads", 1


def sprank(*arguments: object) -> str:
    """What the command prints. One that fails has said why, and ends this program too."""
    with redirect_stdout(io.StringIO()) as printed:
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as end:
            if end.code:
                raise
    return printed.getvalue()


def evaluate(
    data: Path, rankers: Sequence[Path], metrics: Sequence[str], *flags: object
) -> list[dict[str, float]]:
    """The means of each run folder or ranking file."""
    wanted = "--metrics", ",".join(metrics)
    printed = sprank("evaluate", data, *rankers, *wanted, *flags, *ONE_CORE, "--json")
    return list(json.loads(printed)["models"].values())
