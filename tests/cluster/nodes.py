"""A Ray cluster on loopback, in a process of its own. It takes orders on standard input."""

import sys

from ray.cluster_utils import Cluster

NODE = {"node_ip_address": "127.0.0.1", "object_store_memory": 200 * 2**20}
QUICK_TO_NOTICE = {
    "health_check_initial_delay_ms": 1000,
    "health_check_period_ms": 500,
    "health_check_failure_threshold": 4,
}

cluster, nodes = Cluster(), []
cluster.add_node(
    num_cpus=0,
    include_dashboard=True,
    dashboard_host="127.0.0.1",
    dashboard_port=int(sys.argv[1]),
    dashboard_agent_listen_port=int(sys.argv[2]),
    _system_config=QUICK_TO_NOTICE,
    **NODE,
)
print(cluster.address, flush=True)
for order in sys.stdin:
    if order.startswith("add"):
        nodes.append(cluster.add_node(num_cpus=int(order.split()[1]), **NODE))
    else:
        cluster.remove_node(nodes.pop(), allow_graceful=False)
    print(len(nodes), flush=True)
cluster.shutdown()
