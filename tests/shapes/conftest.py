import pytest

from tests.shapes.support import Built


@pytest.fixture
def build(sprank, tmp_path_factory):
    """Build from logs given as text; the feature and label tables are text as well."""

    def run(*logs, options=(), status=0, **tables):
        folder = tmp_path_factory.mktemp("build")
        files = {f"log{number}": text for number, text in enumerate(logs)} | tables
        for name, text in files.items():
            (folder / f"{name}.csv").write_text(text)
        arguments = [f"--{name}={folder / name}.csv" for name in tables]
        arguments += [*folder.glob("log*.csv"), "--out", folder / "data", *options]
        return Built(folder / "data", sprank("build", *arguments, status=status))

    return run
