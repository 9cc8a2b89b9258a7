"""On every shape, `sprank simulate` obeys or refuses each option, and says what it is doing."""

from contextlib import contextmanager

import click
import pytest

from sprank import progress
from sprank.cli.simulate import command

pytestmark = pytest.mark.slow

OPTIONS = {option.opts[0]: option for option in command.params}
SHAPES = OPTIONS["--shape"].type.choices
SMALL = {"--queries": 6, "--nodes": 40}
REFUSED = {
    "browsing": {"--degree"},
    "network": {"--log"},
    "interactions": {"--features", "--judged", "--noise", "--log"},
}


def changed(flag, shape):
    """The option with another value than the small data set has."""
    option = OPTIONS[flag]
    if option.is_flag:
        return [flag]
    usual = {**SMALL, "--shape": shape}.get(flag, option.default)
    if isinstance(option.type, click.Choice):
        return [flag, next(choice for choice in option.type.choices if choice != usual)]
    return [flag, usual + 1]


def small(shape, out):
    flags = (word for pair in SMALL.items() for word in pair)
    return "simulate", "--shape", shape, *flags, "--out", out


def contents(folder):
    return sorted(file.read_bytes() for file in folder.iterdir())


@pytest.mark.parametrize("shape", SHAPES)
def test_each_option_changes_the_data_or_is_refused(sprank, tmp_path, shape):
    sprank(*small(shape, tmp_path / "usual"))
    sprank(*small(shape, tmp_path / "again"))
    assert (usual := contents(tmp_path / "usual")) == contents(tmp_path / "again")
    for flag in sorted(OPTIONS.keys() - {"--out"}):
        words = *small(shape, out := tmp_path / flag), *changed(flag, shape)
        if flag in REFUSED[shape]:
            assert f"{flag} does not go with --shape {shape}" in sprank(*words, status=2).err
            assert not out.exists()
        else:
            sprank(*words)
            assert contents(out) != usual, flag


@pytest.mark.parametrize(
    ("shape", "counted", "others"),
    [
        ("browsing", {"Simulating"}, set()),
        ("network", {"Labelling"}, {"Drawing the network", "Writing the edges"}),
        ("interactions", set(), {"Drawing the interactions", "Writing the interactions"}),
    ],
)
def test_long_phases_are_shown(sprank, tmp_path, monkeypatch, shape, counted, others):
    @contextmanager
    def shown_as_it_ends(name):
        with task(name) as own:
            yield own
            progress.refresh(at_once=True)

    task = progress.task
    monkeypatch.setattr(progress, "task", shown_as_it_ends)
    said = sprank(*small(shape, tmp_path)).err
    assert all(f"{name}: 6 of 6 queries" in said for name in counted)
    assert all(f"{name}: " in said for name in others)
