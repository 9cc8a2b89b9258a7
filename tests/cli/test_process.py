"""The command as a process: signals, memory, and the terminal's encoding."""

import os
import signal
import subprocess
import sys
import textwrap

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
PATIENCE = 60

ON_IMPORT = """
import signal, sys, time
from sprank.cli import main

def say(word):
    print(word, flush=True)

class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
{body}

sys.meta_path.insert(0, Finder())
main(["check", "--help"])
"""


def importing(body, module="sprank.cli.check"):
    """The command, in which an import runs this code."""
    body = textwrap.indent(textwrap.dedent(body), " " * 12)
    script = ON_IMPORT.format(module=module, body=body)
    return subprocess.Popen([sys.executable, "-c", script], **PIPES)


def ending(process):
    try:
        return *process.communicate(timeout=PATIENCE), process.returncode
    finally:
        process.kill()


def capped(size, *arguments, above_use=False):
    """Run the command with so many bytes of address space."""
    script = f"""
import resource, psutil, sprank.commands.check, sprank.cli
size = {size} + {above_use} * psutil.Process().memory_info().vms
resource.setrlimit(resource.RLIMIT_AS, (size, size))
sprank.cli.main()
"""
    few_threads = {**os.environ, "OMP_NUM_THREADS": "2"}  # each takes address space
    command = [sys.executable, "-c", script, *arguments, "--workers", "0"]
    return subprocess.run(command, env=few_threads, **PIPES)


@posix
def test_ctrl_c_while_click_is_imported():
    assert ending(importing("signal.raise_signal(signal.SIGINT)", "click")) == ("", "", 130)


@pytest.mark.slow
@posix
def test_a_swallowed_signal_still_stops_the_run():
    process = importing("""
        for _ in range(3):
            try:
                signal.raise_signal(signal.SIGTERM) if not _ else time.sleep(600)
            except BaseException:
                pass
        try:
            time.sleep(600)
        finally:
            time.sleep(2.5)  # longer than a second signal would allow
            say("wound up")
    """)
    assert ending(process) == ("wound up\n", "", 143)


@posix
def test_a_signal_that_is_swallowed_and_kept_does_not_disable_the_next():
    process = importing("""
        try:
            signal.raise_signal(signal.SIGINT)
        except BaseException as error:
            self.kept = error
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            say("wound up")
        say("went on")
    """)
    assert ending(process) == ("wound up\n", "", 143)


@posix
def test_a_signal_that_becomes_an_import_error_is_still_a_stop():
    process = importing("""
        try:
            signal.raise_signal(signal.SIGINT)
        except BaseException:
            raise ImportError("initialization failed")
    """)
    assert ending(process) == ("", "", 130)


@posix
def test_a_signal_that_comes_twice_lets_the_work_wind_up():
    process = importing("""
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGTERM)
            say("wound up")
    """)
    assert ending(process) == ("wound up\n", "", 143)


@pytest.mark.slow
@posix
@pytest.mark.parametrize("second", [signal.SIGINT, signal.SIGTERM])
def test_a_second_signal_ends_a_kernel_that_never_returns(second):
    process = importing(f"""
        import os, threading, numpy
        from sprank.kernels.compile import kernel

        @kernel
        def spin(state):
            state[0] = 1
            while state[1] >= 0:
                state[1] = (state[1] * 5 + state[0]) % 1001

        def send():
            while not state[0]:
                time.sleep(0.01)
            for number in signal.SIGINT, {int(second)}:
                os.kill(os.getpid(), number)
                time.sleep(0.2)

        state = numpy.zeros(2)
        threading.Thread(target=send).start()
        spin(state)
    """)
    _, said, status = ending(process)
    assert status == 128 + second
    assert "Traceback" not in said


def assert_out_of_memory(said, status):
    assert (status, len(said.splitlines())) == (1, 1), said
    assert said.startswith("Error: Out of memory.")


@pytest.mark.parametrize(
    "greed",
    [
        "bytearray(1 << 60)",
        "import numpy; numpy.ones(1 << 56)",
        "import pyarrow; pyarrow.allocate_buffer(1 << 60)",
        "import mmap; mmap.mmap(-1, 1 << 60)",
    ],
)
def test_no_memory_is_one_line(greed):
    assert_out_of_memory(*ending(importing(greed))[1:])


def write_zeros(path):
    table = pa.table({f"x{at}": np.zeros(1_000_000) for at in range(4)})
    with pq.ParquetWriter(path, table.schema) as writer:
        for _ in range(30):
            writer.write_table(table)


def write_text(path):
    path.write_bytes(pa.compress((b"q," + b"a" * 997 + b"\n") * 10_000, "zstd", True) * 90)


@pytest.mark.slow
@linux
@pytest.mark.parametrize("write", [write_zeros, write_text])
def test_a_sound_file_that_does_not_fit_is_not_called_damaged(tmp_path, write):
    write(tmp_path / "nodes")
    (tmp_path / "edges.csv").write_text("source,target\na,b\n")
    done = capped(500 << 20, "check", tmp_path, above_use=True)
    assert_out_of_memory(done.stderr, done.returncode)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["latin-1", "cp1252", "cp437"])
def test_a_name_that_the_terminal_cannot_encode_is_escaped(tmp_path, encoding):
    (tmp_path / "nodes.csv").write_text("query,node,é日\nq,a,1\nq,b,2\n", "utf-8")
    (tmp_path / "edges.csv").write_text("source,target\na,b\n")
    (tmp_path / "labels.csv").write_text("query,node,label\nq,a,1\nq,b,0\n")
    command = [sys.executable, "-m", "sprank", "check", tmp_path]
    environment = {**os.environ, "PYTHONIOENCODING": encoding}
    done = subprocess.run(command, env=environment, encoding=encoding, **PIPES)
    assert done.returncode == 0, done.stderr
    assert "é\\u65e5" in done.stdout
