"""A script that runs a Ray cluster with the Jobs API, until its input ends.

It answers each line, `add CPUS` or `remove NODE`, with one line. An argument names the file of
an autoscaler's configuration.
"""

import os
import sys

from ray.cluster_utils import Cluster

from tests.workers.cluster.processes import LOOPBACK, free_port, wait_until


def start_head(autoscaling_config=None):
    cluster = Cluster()
    cluster.add_node(
        num_cpus=0,
        autoscaling_config=autoscaling_config,
        node_ip_address=LOOPBACK,
        gcs_server_port=free_port(),
        include_dashboard=True,
        dashboard_host=LOOPBACK,
        dashboard_port=free_port(),
        dashboard_agent_listen_port=free_port(),
        _system_config={
            "health_check_initial_delay_ms": 0,
            "health_check_period_ms": 500,
            "enable_metrics_collection": False,
            "worker_niceness": 0,
        },
    )
    return cluster


def remove(cluster, node):
    cluster.remove_node(node, allow_graceful=False)
    table = cluster.global_state.node_table
    wait_until(lambda: not any(row["Alive"] for row in table() if row["NodeID"] == node.node_id))


def main():
    cluster, nodes = start_head(*sys.argv[1:]), {}
    print(cluster.address, f"http://{cluster.webui_url}", flush=True)
    for number, line in enumerate(sys.stdin):
        command, argument = line.split()
        if command == "add":
            # A folder for each node, or they would delete each other's copy of a job's code.
            folder = f"{os.environ['RAY_TMPDIR']}/{number}"
            node = cluster.add_node(
                num_cpus=int(argument), node_ip_address=LOOPBACK, temp_dir=folder
            )
            nodes[node.node_id] = node
            print(node.node_id, flush=True)
        else:
            remove(cluster, nodes.pop(argument))
            print("removed", flush=True)


if __name__ == "__main__":
    main()
