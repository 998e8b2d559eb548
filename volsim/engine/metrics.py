"""Prometheus metrics.

A run hands over *readings* of its totals, never increments, so one that is lost or repeated does no
harm. The only label is the job's name.
"""

import contextlib
import itertools
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from volsim.engine.dispatch import DURATION_BOUNDS

SILENT_SECONDS = 10.0
"""A run not heard from for this long is taken to be dead."""

_MAX_STUDIES = 200  # beyond this, the study that reported longest ago is forgotten
_LAST_SCRAPE_SECONDS = 35.0

_COUNTERS = {
    "replicates_done": "Replicates computed, including those that failed",
    "replicates_failed": "Replicates that gave no estimate",
    "mcmc_iterations": "MCMC iterations, over all chains and including burn-in",
    "shards_retried": "Shards given out again because they were lost or late",
    "rows_written": "Rows of estimates stored",
    "bytes_written": "Bytes of estimates stored",
    "store_retries": "Requests of the driver that the store failed, and that were tried again",
}
_GAUGES = {
    "shards_queued": "Shards still to start, estimated",
    "shards_running": "Shards being computed",
    "actors": "Live actors",
    "store_waiting": "Runs that are waiting for their store to answer",
}


class Reading(NamedTuple):
    study: str
    active: bool
    progress: float
    values: dict[str, float]  # every counter and gauge
    durations: list[int]  # shards in each of DURATION_BOUNDS
    busy_seconds: float


def _families(kind: Any, helps: dict[str, str]) -> dict[str, Any]:
    return {name: kind(f"volsim_{name}", text, labels=["study"]) for name, text in helps.items()}


class Board(Collector):
    """The latest reading of each run, served to Prometheus. Runs of one name add up."""

    def __init__(self) -> None:
        self._studies: dict[str, dict[str, tuple[float, Reading]]] = {}
        self._lock = threading.Lock()
        self._server: Any = None
        self._scraped = threading.Event()

    def post(self, run: str, reading: Reading) -> None:
        with self._lock:
            runs = self._studies.pop(reading.study, {})
            self._studies[reading.study] = runs | {run: (time.monotonic(), reading)}
            if len(self._studies) > _MAX_STUDIES:
                del self._studies[next(iter(self._studies))]

    def collect(self) -> Iterator[Any]:
        others = {"runs_active": "Runs in progress", "progress_ratio": "Share of the work done"}
        counters = _families(CounterMetricFamily, _COUNTERS)
        gauges = _families(GaugeMetricFamily, _GAUGES | others)
        metric = "volsim_shard_duration_seconds"
        durations = HistogramMetricFamily(metric, "Time to compute a shard", labels=["study"])
        with self._lock:
            studies, recent = dict(self._studies), time.monotonic() - SILENT_SECONDS
            self._scraped.set()
        for study, runs in studies.items():
            readings = [reading for _, reading in runs.values()]
            active = [r for heard, r in runs.values() if r.active and heard > recent]
            for name in _COUNTERS:
                counters[name].add_metric([study], sum(r.values.get(name, 0) for r in readings))
            for name in _GAUGES:
                gauges[name].add_metric([study], sum(r.values.get(name, 0) for r in active))
            gauges["runs_active"].add_metric([study], len(active))
            least = min(r.progress for r in active or readings[-1:])
            gauges["progress_ratio"].add_metric([study], least)
            by_bucket = map(sum, zip(*(r.durations for r in readings), strict=True))
            counts = itertools.accumulate(by_bucket)
            buckets = list(zip(map(floatToGoString, DURATION_BOUNDS), counts, strict=True))
            durations.add_metric([study], buckets, sum(r.busy_seconds for r in readings))
        yield from (*counters.values(), *gauges.values(), durations)

    def serve(self, host: str, port: int) -> str | None:
        """Start the endpoint if it is not up. Returns what went wrong, and never raises."""
        if self._server is None:
            registry = CollectorRegistry()
            registry.register(self)
            try:
                self._server, _ = start_http_server(port, host, registry)
            except Exception as error:
                return f"metrics are off: {host}:{port} cannot be used ({error})"
        return None

    @property
    def is_scraped(self) -> bool:
        return self._scraped.is_set()

    def await_scrape(self) -> None:
        with self._lock:
            self._scraped.clear()
        with contextlib.suppress(KeyboardInterrupt):
            self._scraped.wait(_LAST_SCRAPE_SECONDS)
            time.sleep(0.2)  # for the answer to leave

    def close(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()
