"""Where a process's arrays lie, by the kernel's account. Actors import this."""

import os
from pathlib import Path
from typing import NamedTuple


class Place(NamedTuple):
    """Shared places that are equal are the same physical memory, in any process."""

    is_shared: bool
    device: str
    inode: int
    offset: int


def place_of(address):
    for line in Path("/proc/self/maps").read_text().splitlines():
        span, rights, offset, device, inode = line.split()[:5]
        low, high = (int(end, 16) for end in span.split("-"))
        if low <= address < high:
            return Place(rights[3] == "s", device, int(inode), int(offset, 16) + address - low)
    raise LookupError(address)


def place_of_array(array):
    return place_of(array.ctypes.data)


def places_of_graph(batch):
    network = batch.network
    arrays = *network.adjacency, network.node_features.values, network.edge_features.values
    ids = (place_of(buffer.address) for buffer in network.nodes.buffers() if buffer)
    return os.getpid(), [*map(place_of_array, arrays), *ids]


def second(item, common):
    return common


def stored_bytes():
    """What the object store of this process's Ray holds."""
    import ray
    from ray._private import internal_api

    state = internal_api.get_state_from_address(ray.get_runtime_context().gcs_address)
    return internal_api.get_memory_info_reply(state).store_stats.object_store_bytes_used
