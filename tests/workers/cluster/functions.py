"""Small functions for actors to run, in a module that they can import."""

import os
import signal
import threading
import time
from pathlib import Path

import pyarrow as pa

import sprank
from sprank import threads
from sprank.errors import InputError

ALIVE = set()


class Tracked:
    """Shows in `alive` for as long as a process keeps it."""

    def __init__(self, name):
        self.name = name
        ALIVE.add(name)

    def __del__(self):
        ALIVE.discard(self.name)


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def alive(_):
    return sorted(ALIVE)


def same(value):
    return value


def affine(value, factor, offset=0):
    return value * factor + offset


def pid(_):
    return os.getpid()


def node(_):
    import ray

    return ray.get_runtime_context().get_node_id()


def size(_):
    """The node, the threads, and the CPUs that Ray has reserved."""
    import ray

    context = ray.get_runtime_context()
    return context.get_node_id(), threads.count(), context.get_assigned_resources()["CPU"]


PAIR = threading.Barrier(2)


def meet(value):
    """Returns only if another thread of this process calls it too."""
    PAIR.wait(60)
    return value


def surroundings(_):
    return {"home": os.environ["HOME"], "threads": pa.cpu_count(), "package": sprank.__file__}


def nap(value, seconds):
    time.sleep(seconds)
    return value


def refuse_negative(value):
    """The nearer to 0, the later it fails."""
    if value < 0:
        time.sleep(0.3 / -value)
        raise InputError(f"{value} is negative.")
    return value


def raise_unpicklable(_):
    raise Unpicklable("this", "that")


def die_on(value, fatal):
    if value == fatal:
        os.kill(os.getpid(), signal.SIGKILL)
    return value


def die_once(value, marker: Path):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return value
    return os.kill(os.getpid(), signal.SIGKILL)


def announce_and_hang(marker: Path):
    marker.touch()
    time.sleep(3600)
