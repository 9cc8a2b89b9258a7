"""What tests compare of run folders."""

import pandas as pd


def result(run):
    history = pd.read_csv(run / "history.csv").drop(columns="seconds")
    return (run / "model.json").read_text(), history.to_csv()


def contents(run):
    return {file: file.read_bytes() for file in run.rglob("*") if file.is_file()}
