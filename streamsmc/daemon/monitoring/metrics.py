"""Prometheus metrics, whose help texts are their reference. Only the config adds series."""

import math
import time
from typing import Any, get_args

import prometheus_client as prometheus
from prometheus_client import Counter, Gauge, Histogram

from streamsmc.daemon.pipelines.base import Outcome, Pipeline
from streamsmc.daemon.pipelines.readings.ordering import SKIP_REASONS
from streamsmc.formats.documents import Reason

REJECTIONS = (*get_args(Reason), "size", "streams", "topic", *SKIP_REASONS, "model", "damaged")

_SECONDS = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
_SAMPLE_SIZES = (2, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000)
_AVERAGED_READINGS = 1000
_AVERAGED_SECONDS = 10


class Metrics:
    def __init__(self, pipelines: list[Pipeline]) -> None:
        prometheus.disable_created_metrics()
        self.registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self.registry)
        self._families: dict[str, Any] = {}
        family = self.family
        self.messages = family(Counter, "messages", "MQTT messages received.")
        about = "QoS 0 messages dropped in overload, once for each stream that they were for."
        self.shed = family(Counter, "shed_messages", about)
        self.refused = family(Counter, "refused_messages", "Output that an MQTT 5 broker refused.")
        self.connections = family(Counter, "connections", "Connections made to the broker.")
        about = "Connections on which the broker had lost our session, and what it had queued."
        self.lost_sessions = family(Counter, "lost_sessions", about)
        about = (
            "Messages with nothing to do: own output, unmatched by any pipeline, redelivered, "
            "no_reading at the configured path, or only for an other_shard."
        )
        ignored = family(Counter, "ignored_messages", about, "reason")
        self.ignored = {
            reason: ignored.labels(reason)
            for reason in ("own", "unmatched", "redelivered", "no_reading", "other_shard")
        }
        about = "Time for one batch in the stage decode, journal, estimate or encode."
        stages = family(Histogram, "stage_seconds", about, "stage", buckets=_SECONDS)
        self.stages = {s: stages.labels(s) for s in ("decode", "journal", "estimate", "encode")}
        self.connected = family(Gauge, "connected", "1 while subscribed at the broker.")
        self.ready = family(Gauge, "ready", "1 while /readyz succeeds.")
        self.size = family(Gauge, "state_bytes", "Size of the journal and snapshots on disk.")
        about = "Messages in the inbox and outbox; readings in the journal, not yet estimated."
        self.depth = family(Gauge, "queue_depth", about, "queue")
        about = "Streams that are active in memory, or parked on disk."
        self.streams = family(Gauge, "streams", about, "state")
        self.snapshot_time = time.time()
        age = family(Gauge, "snapshot_age_seconds", "Time since the last snapshot, or the start.")
        age.set_function(lambda: time.time() - self.snapshot_time)
        self._pipelines: dict[tuple[str, tuple[str, ...]], _PipelineMetrics] = {}
        self.means = family(
            Gauge,
            "estimate",
            "The latest mean of each exported stream, by pipeline, stream, kind and component.",
            *("pipeline", "stream", "kind", "component"),
        )
        self.deviations = family(
            Gauge,
            "estimate_std",
            "The standard deviation that goes with streamsmc_estimate.",
            *("pipeline", "stream", "kind", "component"),
        )
        self.configure(pipelines)

    def configure(self, pipelines: list[Pipeline]) -> None:
        """Counts go on through a reload. Estimates that might no longer be renewed do not."""
        for pipeline in pipelines:
            self.of(pipeline)
        self.means.clear()
        self.deviations.clear()

    def family(self, kind: type, name: str, about: str, *labels: str, **options: Any) -> Any:
        if name not in self._families:
            options |= {"namespace": "streamsmc", "registry": self.registry}
            self._families[name] = kind(name, about, labels, **options)
        return self._families[name]

    def of(self, pipeline: Pipeline) -> "_PipelineMetrics":
        """A pipeline keeps its series when the config changes."""
        if (key := (pipeline.name, pipeline.outputs)) not in self._pipelines:
            self._pipelines[key] = _PipelineMetrics(self, *key)
        return self._pipelines[key]


class _PipelineMetrics:
    def __init__(self, metrics: Metrics, pipeline: str, outputs: tuple[str, ...]) -> None:
        def one(kind: type, name: str, about: str, **options: Any) -> Any:
            return metrics.family(kind, name, about, "pipeline", **options).labels(pipeline)

        def each(name: str, about: str, label: str, values: tuple[str, ...]) -> dict[str, Any]:
            family = metrics.family(Counter, name, about, "pipeline", label)
            return {value: family.labels(pipeline, value) for value in values}

        self._metrics, self._name = metrics, pipeline
        about = "Readings taken into the journal. A frame of sound counts for each 0.25 s begun."
        self.readings = one(Counter, "readings", about)
        self.rejections = each("rejections", "Messages or readings left out.", "reason", REJECTIONS)
        kinds = tuple(kind for kind in outputs if kind != "parameters")
        self.estimates = each("estimates", "Estimates sent to the outbox.", "kind", kinds)
        about = "Estimates sent that may be wrong by more than their band says."
        marked = tuple(kind for kind in kinds if "smoothed" in kinds)
        self.unreliable = each("unreliable_estimates", about, "kind", marked)
        about = (
            "From a batch's first arrival until the broker confirms its output, without the lag."
        )
        self.latency = one(Histogram, "latency_seconds", about, buckets=_SECONDS)
        self.failures = one(Counter, "failures", "Turns in which a stream's code raised an error.")
        self.damaged = one(Counter, "damaged_snapshots", "Snapshots that could not be loaded.")
        self.clock_steps = one(Counter, "clock_steps", "Steps found in senders' clocks.")
        self.collapses = one(Counter, "collapses", "Readings that no particle explained.")
        about = (
            "Effective number of particles, of one stream in each batch. "
            "If it is often 2 or less, estimates are unreliable."
        )
        self.sample_size = one(Histogram, "effective_sample_size", about, buckets=_SAMPLE_SIZES)
        about = (
            "Distinct particles behind the oldest pending estimate, sampled now and then. If it is "
            "often 1 or 2, bands are too narrow, unless each particle holds a Kalman filter."
        )
        self.diversity = one(Histogram, "path_diversity", about, buckets=(1, *_SAMPLE_SIZES))
        about = (
            "Predictive log-likelihood per reading, averaged over about the last 1,000. "
            "A lasting fall means that the model fits worse."
        )
        self._total, self._weight = 0.0, 0.0
        mean = one(Gauge, "log_likelihood", about)
        mean.set_function(lambda: self._total / (self._weight or math.nan))
        self.lost_sound = one(Counter, "lost_audio_seconds", "Sound in frames that never came.")
        about = "Seconds of work for a second of sound, of late. Above 1, a stream falls behind."
        self._work = self._sound = 0.0
        factor = one(Gauge, "real_time_factor", about)
        factor.set_function(lambda: self._work / (self._sound or math.nan))

    def observe(self, outcome: Outcome, seconds: float, damaged: int) -> None:
        """Count a turn, whose estimating and encoding took `seconds`."""
        tally, metrics = outcome.tally, self._metrics
        for counters, counts in (
            (self.estimates, tally.published),
            (self.unreliable, tally.unreliable),
            (self.rejections, tally.skipped),
        ):
            for label, count in counts.items():
                counters[label].inc(count)
        for counter, amount in (
            (self.collapses, tally.collapses),
            (self.clock_steps, tally.clock_steps),
            (self.damaged, damaged),
            (self.failures, len(outcome.failures)),
            (self.lost_sound, tally.lost_seconds),
        ):
            if amount:
                counter.inc(amount)
        if seconds:
            metrics.stages["estimate"].observe(max(seconds - tally.encode_seconds, 0))
            metrics.stages["encode"].observe(tally.encode_seconds)
        if tally.sound_seconds:
            kept = math.exp(-tally.sound_seconds / _AVERAGED_SECONDS)
            self._work = kept * self._work + seconds
            self._sound = kept * self._sound + tally.sound_seconds
        if math.isfinite(tally.sample_size):
            self.sample_size.observe(tally.sample_size)
        if math.isfinite(tally.path_diversity):
            self.diversity.observe(tally.path_diversity)
        if tally.scored:
            kept = math.exp(-tally.scored / _AVERAGED_READINGS)
            self._total = kept * self._total + tally.log_likelihood
            self._weight = kept * self._weight + tally.scored
        for (stream, kind), latest in outcome.exported.items():
            for column, component in enumerate(latest.names):
                labels = (self._name, stream.name, kind, component)
                metrics.means.labels(*labels).set(latest.mean[-1, column])
                metrics.deviations.labels(*labels).set(latest.std[-1, column])
