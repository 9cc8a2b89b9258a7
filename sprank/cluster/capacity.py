"""How many CPUs a cluster has, and how many it could have."""

import json

import ray
from ray._private.state import state
from ray.experimental.internal_kv import _internal_kv_get

from sprank.errors import SprankError


def total_cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 0))


def free_cpus() -> int:
    return int(ray.available_resources().get("CPU", 0))


def refuse_more_than_possible(workers: int) -> None:
    """Fail now, where it is known that waiting for the cluster to grow is in vain."""
    most = _most_cpus()
    if most is not None and workers > most:
        raise SprankError(
            f"The cluster cannot give {workers} workers: each needs a CPU, and it can have {most}. "
            "Ask for fewer with --workers, or add nodes."
        )


def _most_cpus() -> int | None:
    if limit := (state.get_max_resources_from_cluster_config() or {}).get("CPU"):
        return max(limit, total_cpus())
    return total_cpus() if _has_no_autoscaler() else None


def _has_no_autoscaler() -> bool:
    """Without one, Ray's monitor makes up a node type for each node, named after the node."""
    status = json.loads(_internal_kv_get(b"__autoscaling_status") or "{}")
    types = (status.get("autoscaler_report") or {}).get("node_type_mapping") or {}
    return bool(types) and all(name == f"node_{node}" for node, name in types.items())
