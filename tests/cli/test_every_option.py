"""No option is ignored in silence: each changes the result, or is refused, or is warned of."""

import itertools
import pickle
import warnings
from dataclasses import fields

import pandas as pd
import pytest

from sprank import InputError, SupervisedPageRank
from sprank.cli import main
from sprank.cli.group import sprank as group
from sprank.messages import flag
from sprank.optim import minimize
from sprank.run_folder.folder import RunFolder
from sprank.training.settings import Settings
from tests.data import random_model, random_tables, write_tables
from tests.networks import random_network

SETTINGS = {
    "preset": "quality",
    "method": "adam",
    "steps": 2,
    "seed": 1,
    "lipschitz": 50.0,
    "radius": 0.01,
    "accuracy": 0.001,
    "smoothing": 0.3,
    "step_size": 0.01,
    "strong_convexity": 0.1,
    "regularize": True,
    "failure_prob": 0.1,
    "restarts": "none",
    "starts": 2,
    "directions": 2,
    "link": "exp",
    "stay": True,
    "pass_": True,
    "hops": 0,
    "restart_prob": 0.3,
    "learn_restart_prob": True,
    "learn_power": True,
    "floor": True,
    "scale": "none",
    "transforms": "log",
    "init": "exp.json",
    "solver": "series",
    "tolerance": 0.3,
    "loss": "listwise",
    "margin": 0.2,
    "l2": 0.5,
    "unjudged": "zero",
    "metric": "mrr",
    "validation_queries": "two.txt",
    "batch": 3,
    "query_weights": "balanced",
    "features": "f1",
    "exclude": "f0",
    "categorical": "f2",
    "fill": 0.5,
    "test_share": 0.5,
    "test_queries": "two.txt",
}
OTHERS = {
    **{name: f"other/{name}.parquet" for name in ("nodes", "edges", "labels")},
    "seeds": "other/labels.parquet",
    "candidates": "few.csv",
    "kinds": "kinds.csv",
    "columns": "node=nowhere",
    "formats": "edges=undirected",
    "undirected": True,
    "decimal": ",",
    "top": 1,
    "metrics": "map",
    "queries": "two.txt",
    "as_json": True,
    "dry_run": True,
    "folds": 3,
    "rankers": "gf1",
}
DECIDE_NO_RESULT = {
    "out",
    "workers",
    "address",
    "threads",
    "resume",
    "overwrite",
    "checkpoint_every",
}
NEEDED = {"query", "node"}
COMMANDS = {
    "gf2": "train data --out OUT --steps 3",
    "gf1": "train data --out OUT --method gf1 --restarts both",
    "lbfgs": "train data --out OUT --steps 3 --method lbfgs --loss pairwise",
    "no hops": "train data --out OUT --steps 3 --method lbfgs --hops 0",
    "edge features": "train data --out OUT --steps 3 --method adam --link exp --exclude f0,f1,f2",
    "preset": "train data --out OUT --steps 3 --preset quality",
    "train on a network": "train network --out OUT --steps 3 --unjudged zero",
    "rank on a network": "rank network pagerank --out OUT/scores.csv",
    "evaluate on a network": "evaluate network pagerank --unjudged skip",
    "rank": "rank data exp.json --out OUT/scores.csv",
    "evaluate": "evaluate data exp.json",
    "evaluate a ranking": "evaluate data ranking.csv",
    "explain": "explain data exp.json --query q0 --node n0",
    "check": "check data",
    "experiment": "experiment data --out OUT --rankers feature",
}
OBEYED_UNSEEN = {
    # Small graphs are solved exactly.
    "tolerance": {case for case in COMMANDS if "network" not in case},
    "restarts": {"gf2", "train on a network"},  # --steps ends these in their first attempt
    "starts": {"gf2", "lbfgs", "no hops", "edge features", "train on a network"},
    "seed": {"preset"},  # Adam is among its later candidates
    "kinds": {"preset", "experiment"},  # the one ends in its simple model, the other fits none
    "fill": {"check", "experiment"},  # there is no gap to fill
    "decimal": {"evaluate a ranking"},  # its scores show their own decimal mark
    "categorical": {"experiment"},  # another feature stays the best
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("options")
    tables = random_tables(queries=16, nodes=20, degree=8)
    tables["nodes"]["f2"] = tables["nodes"]["f2"].round()
    write_tables(folder / "data", tables)
    write_tables(folder / "network", random_network(queries=16, grades=(1, 0, 2)))
    other = {name: rows[rows["query"] != "q1"] for name, rows in tables.items()}
    other["nodes"] = tables["nodes"].assign(f0=tables["nodes"]["f1"], more=1.0)
    other["edges"] = tables["edges"][1::2]
    write_tables(folder / "other", other)
    random_model(0, "exp").save(folder / "exp.json")
    tables["nodes"][["query", "node"]].assign(score=tables["nodes"]["f0"]).to_csv(
        folder / "ranking.csv", index=False
    )
    tables["nodes"][["query", "node"]][::2].to_csv(folder / "few.csv", index=False)
    (folder / "kinds.csv").write_text(
        "query,kind\n" + "".join(f"q{n},{n % 2}\n" for n in range(16))
    )
    (folder / "two.txt").write_text("q2\nq3\n")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("case", COMMANDS)
def test_every_option_of_a_command(folder, tmp_path, monkeypatch, capsys, case):
    monkeypatch.chdir(folder)
    numbers = itertools.count()

    def outcome(*more):
        out = tmp_path / str(next(numbers))
        with pytest.raises(SystemExit) as exit:
            main([*COMMANDS[case].replace("OUT", str(out)).split(), *more])
        printed, said = capsys.readouterr()
        written = [file.read_text() for n in ("model.json", "scores.csv") for file in out.glob(n)]
        if case == "experiment":  # its last column is the time
            printed = [line.split()[:-1] for line in printed.splitlines()]
        warned = [line for line in said.splitlines() if line.startswith("Warning: ")]
        return exit.value.code, str(printed).replace(str(out), ""), written, warned

    plain, words = outcome(), COMMANDS[case].split()
    assert plain[0] == 0
    options = group.get_command(None, words[0]).params
    options = [o for o in options if o.opts[0].startswith("--") and o.opts[0] not in words]
    ignored = set()
    for option in options:
        if option.name not in DECIDE_NO_RESULT | NEEDED:
            value = (SETTINGS | OTHERS)[option.name]
            given = option.opts[:1] if value is True else [option.opts[0], str(value)]
            if outcome(*given) == plain:
                ignored.add(option.name)
    assert {name for name in ignored if case not in OBEYED_UNSEEN.get(name, ())} == set()


def test_every_setting_is_a_flag_and_a_parameter():
    flags = {option.opts[0] for option in group.get_command(None, "train").params}
    parameters = {field.name for field in fields(SupervisedPageRank)}
    assert Settings.model_fields.keys() - {"format"} == SETTINGS.keys()
    assert {flag(name) for name in SETTINGS} <= flags
    assert SETTINGS.keys() - parameters == {"test_share", "test_queries"}


def fitted(**parameters):
    """The model, and the warnings of its fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator = SupervisedPageRank(**parameters).fit(random_tables(queries=16, nodes=8))
    return estimator._model, [str(warning.message) for warning in caught]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [field.name for field in fields(SupervisedPageRank) if field.name in SETTINGS]
)
def test_a_parameter_at_its_default_is_obeyed_by_the_preset_or_warned_of(name):
    default = getattr(SupervisedPageRank(), name)
    model, said = fitted(**{name: default} | {"preset": "quality", "steps": 0})
    holds = {
        "restart_prob": model.restart_prob == pytest.approx(0.15),
        "scale": bool(model.scaling),
        "floor": not model.floor,
        **dict.fromkeys(("seed", "solver", "query_weights", "exclude", "categorical"), True),
        "starts": True,
    }
    if default is None or holds.get(name):
        assert said == []
    else:
        assert len(said) == 1
        assert name in said[0]


@pytest.mark.slow
def test_a_given_default_is_remembered_however_it_was_given():
    tables, preset = random_tables(queries=16, nodes=8), {"preset": "quality", "steps": 0}
    made = SupervisedPageRank(**preset, link="linear")
    assigned = SupervisedPageRank(**preset)
    assigned.link = "linear"
    later = SupervisedPageRank(**preset).set_params(link="linear")
    for estimator in (
        made,
        assigned,
        later,
        made.__sklearn_clone__(),
        pickle.loads(pickle.dumps(made)),
    ):
        with pytest.warns(RuntimeWarning, match="the preset chooses link"):
            estimator.fit(tables)
    assert fitted(**SupervisedPageRank(**preset).get_params()) == fitted(**preset)


@pytest.mark.slow
def test_the_preset_keeps_a_restart_probability_at_its_default(sprank, folder, tmp_path):
    train = "train", folder / "data", "--preset", "quality", "--steps", 0, "--out"
    sprank(*train, tmp_path / "given", "--restart-prob", 0.15)
    sprank(*train, tmp_path / "left")
    given, left = (RunFolder(tmp_path / name).newest().model for name in ("given", "left"))
    assert (given.restart_prob, left.restart_prob) == pytest.approx((0.15, 0.4))
    resume = "--resume", "--restart-prob", 0.15
    assert "Warning" not in sprank(*train, tmp_path / "given", *resume).err
    assert "has chosen restart_prob" in sprank(*train, tmp_path / "left", *resume).err
    assert "chooses link" in sprank(*train, tmp_path / "left", "--resume", "--link", "linear").err


def test_a_resumed_fit_says_which_parameter_it_takes_from_the_run(tmp_path):
    tables = random_tables(queries=4, nodes=8)
    SupervisedPageRank(link="exp", steps=1).fit(tables, run=tmp_path)
    with pytest.warns(RuntimeWarning, match="keeps its own link"):
        SupervisedPageRank(link="linear", steps=1).fit(tables, run=tmp_path, resume=True)
    with pytest.raises(InputError, match="changed from False to True"):
        SupervisedPageRank(stay=True, steps=1).fit(tables, run=tmp_path, resume=True)


@pytest.mark.parametrize("call", ["predict", "explain"])
def test_labels_are_warned_of_where_none_are_read(call):
    tables, model = random_tables(queries=2), SupervisedPageRank.load("pagerank")
    method, more = getattr(model, call), {"query": "q0", "node": "n0"} if call == "explain" else {}
    with pytest.warns(RuntimeWarning, match="`labels` has no effect"):
        assert method(tables, labels=pd.DataFrame(), **more) == method(tables, **more)


@pytest.mark.parametrize(
    ("options", "unused"),
    [
        ({"method": "gf1"}, "gradient"),
        ({"method": "lbfgs", "seed": 1, "directions": 1}, "directions, seed"),
    ],
)
def test_minimize_warns_of_what_its_method_does_not_use(options, unused):
    with pytest.warns(RuntimeWarning, match=f"no use for {unused}"):
        minimize(lambda x, _: x @ x, [1.0], gradient=lambda x: 2 * x, **options)
