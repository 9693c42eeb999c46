"""Prometheus metrics. They contain no stream names and no transcripts."""

import contextlib
from collections.abc import Callable, Mapping

from aiohttp import web
from prometheus_client import CollectorRegistry, Histogram, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from kiku.clients.messages import EVENTS
from kiku.daemon.monitoring.monitor import Monitor
from kiku.daemon.outputs.publisher import Publisher
from kiku.daemon.ports.probe_port import ProbePort
from kiku.daemon.streams.overload import OverloadLevel

_LATENCY_BUCKETS_S = (0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2.5, 5, 10)

GetRequestCounts = Callable[[], Mapping[tuple[str, str, int], int]]
"""Returns the number of HTTP responses by gateway, route and status."""


class _Collector(Collector):
    def __init__(
        self, monitor: Monitor, publisher: Publisher, get_request_counts: GetRequestCounts
    ) -> None:
        self._get_request_counts = get_request_counts
        self._monitor = monitor
        self._publisher = publisher

    def collect(self) -> list[Metric]:
        status, hub = self._monitor.get_status(), self._monitor.hub
        gauges = {
            "ready": ("1 from warm-up until shutdown", status.state == "ready"),
            "streams": ("Open streams", len(status.streams)),
            "subscriptions": ("Subscriptions to events", status.subscriptions),
            "lag_seconds": ("The lag of the slowest live stream", status.lag_s),
            "queued_seconds": ("Audio not yet decoded", sum(s.queued_s for s in status.streams)),
            "overload_level": (
                "0, or 1 thinning partials, or 3 refusing streams",
                OverloadLevel[status.overload.upper()],
            ),
            "microphone_lost": ("1 while the device is missing or fails", status.microphone_lost),
            "journal_failing": (
                "1 while the journal cannot be written",
                status.journal == "failing",
            ),
        }
        events = CounterMetricFamily("kiku_events", "Events published", labels=["type"])
        for event_type in EVENTS:
            events.add_metric([event_type], self._publisher.event_counts[event_type])
        requests = CounterMetricFamily(
            "kiku_http_requests", "HTTP requests answered", labels=["gateway", "route", "status"]
        )
        for (gateway, route, status_code), count in self._get_request_counts().items():
            requests.add_metric([gateway, route, str(status_code)], count)
        return [
            *(GaugeMetricFamily(f"kiku_{name}", *gauge) for name, gauge in gauges.items()),
            events,
            requests,
            CounterMetricFamily("kiku_audio_seconds", "Audio decoded", hub.audio_s),
            CounterMetricFamily("kiku_streams_refused", "Streams refused", hub.rejected_count),
        ]


def create_metrics_port(
    address: str,
    monitor: Monitor,
    publisher: Publisher,
    get_request_counts: GetRequestCounts,
    stack: contextlib.ExitStack,
) -> ProbePort:
    registry = CollectorRegistry(auto_describe=True)
    ProcessCollector(registry=registry)
    registry.register(_Collector(monitor, publisher, get_request_counts))
    latencies = {
        event_type: Histogram(
            f"kiku_{event_type}_latency_seconds",
            f"From the arrival of a live stream's audio to its {event_type}",
            buckets=_LATENCY_BUCKETS_S,
            registry=registry,
        )
        for event_type in ("partial", "final")
    }
    monitor.hub.record_latency = lambda event_type, seconds: latencies[event_type].observe(seconds)

    async def handle_request(request: web.BaseRequest) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        names = request.query.getall("name[]", [])
        body = encode(registry.restricted_registry(names) if names else registry)
        return web.Response(body=body, headers={"Content-Type": content_type})

    return ProbePort("metrics.address", address, handle_request, stack)
