"""The metrics of the service as a whole. Those of each plant are read at scrape time by its collector."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import accumulate

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

_FAST = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
_SLOW = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)
# These exist from the start, so that an alert on their increase sees the first.
_USUAL_ERRORS = (
    "bad_frame",
    "time_jump",
    "wrong_rate",
    "recording_failed",
    "slow_subscriber",
    "storage_unavailable",
    "unauthorized",
)


class LoopHistogram(Collector):
    """A histogram for the hot path. Only the event loop observes, so it does without the library's locks."""

    def __init__(self, name: str, text: str, buckets: Sequence[float], registry: CollectorRegistry) -> None:
        self._name, self._text, self._bounds = name, text, buckets
        self._counts = [0] * (len(buckets) + 1)
        self._sum = 0.0
        registry.register(self)

    def observe(self, value: float) -> None:
        self._counts[bisect_left(self._bounds, value)] += 1
        self._sum += value

    def collect(self) -> Iterator[Metric]:
        bounds = [*(str(float(bound)) for bound in self._bounds), "+Inf"]
        buckets = list(zip(bounds, accumulate(self._counts), strict=True))
        yield HistogramMetricFamily(self._name, self._text, buckets, self._sum)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.processing_seconds = LoopHistogram(
            "tieline_processing_seconds",
            "From reading a batch of frames to queueing its estimates for the subscribers.",
            buckets=_FAST,
            registry=registry,
        )
        self.commit_seconds = Histogram(
            "tieline_commit_seconds", "Duration of a group commit.", buckets=_FAST, registry=registry
        )
        self.design_seconds = Histogram(
            "tieline_design_seconds", "Duration of a plant's design.", buckets=_SLOW, registry=registry
        )
        self.ready = Gauge("tieline_ready", "1 if /readyz passes.", registry=registry)
        self.connections = Gauge("tieline_connections", "Open sockets and requests.", registry=registry)
        self.damaged_places = Gauge("tieline_damaged_places", "Damage found in the store.", registry=registry)
        self._errors = Counter("tieline_errors", "Errors and refusals, by code.", ["code"], registry=registry)
        for code in _USUAL_ERRORS:
            self._errors.labels(code)

    def count_error(self, code: str) -> None:
        self._errors.labels(code).inc()
