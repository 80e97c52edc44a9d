"""The metrics that only a cluster has."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 2, 5, 10, 30, 100)


class ClusterMetrics:
    def __init__(self, registry: CollectorRegistry, node: str) -> None:
        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(f"tieline_{name}", text, labels, registry=registry)

        def counter(name: str, text: str, *reasons: str) -> dict[str, Counter]:
            family = Counter(f"tieline_{name}", text, ["reason"], registry=registry)
            return {reason: family.labels(reason) for reason in reasons}

        gauge("node_info", "This node's name, as the status of a plant gives it.", "node").labels(node).set(1)
        self.owned = gauge("plant_owned", "1 for each plant that this node owns.", "plant")
        self.connected = gauge("nats_connected", "1 while there is a connection to NATS.")
        self.lease_age = gauge("lease_age_seconds", "Time since this node last renewed its lease.")
        self.nodes = gauge("cluster_nodes", "Nodes that hold a lease.")
        self.plants = gauge("cluster_plants", "Plants in the cluster.")
        self.unowned = gauge("cluster_unowned_plants", "Plants whose owner holds no lease.")
        self.standby = gauge("standby_plants", "Plants of other nodes that this one is ready to take over.")
        self.relayed = gauge("relayed_connections", "Sockets and requests carried to or from other nodes.")
        self.takeovers = counter(
            "takeovers", "Plants that this node has taken on.", "lease_lapsed", "handed_over", "reopened"
        )
        self.releases = counter(
            "releases",
            "Plants that this node has given up.",
            "handed_over",
            "taken_over",
            "stalled",
            "cut_off",
        )
        self.takeover_seconds = Histogram(
            "tieline_takeover_seconds",
            "From claiming a plant to running it. The wait for a lease to lapse comes before this.",
            buckets=_SECONDS,
            registry=registry,
        )
