"""Prometheus metrics, as docs/metrics.md lists them. Only the config adds series."""

import math
import time
from typing import TYPE_CHECKING, Any, get_args

import prometheus_client as prometheus
from prometheus_client import Counter, Gauge, Histogram

from streamsmc.daemon.pipelines.base import Pipeline
from streamsmc.daemon.pipelines.readings.ordering import SKIP_REASONS
from streamsmc.formats.documents import Reason

if TYPE_CHECKING:
    from streamsmc.daemon.pipelines.streams import Stream
    from streamsmc.daemon.scheduling.runner import Turn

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
        self.shed = family(Counter, "shed_messages", "QoS 0 messages dropped in overload.")
        self.refused = family(Counter, "refused_messages", "Messages that the broker refused.")
        self.connections = family(Counter, "connections", "Connections made to the broker.")
        ignored = family(Counter, "ignored_messages", "Messages with nothing to do.", "reason")
        self.ignored = {
            reason: ignored.labels(reason)
            for reason in ("own", "unmatched", "redelivered", "no_reading")
        }
        about = "Time for one batch in a stage."
        stages = family(Histogram, "stage_seconds", about, "stage", buckets=_SECONDS)
        self.stages = {s: stages.labels(s) for s in ("decode", "journal", "estimate", "encode")}
        self.snapshot_time = time.time()
        age = family(Gauge, "snapshot_age_seconds", "Time since the last snapshot, or the start.")
        age.set_function(lambda: time.time() - self.snapshot_time)
        self._pipelines = {p: _PipelineMetrics(self, p.name, p.outputs) for p in pipelines}
        self._estimates = family(
            Gauge,
            "estimate",
            "The latest mean of each stream that a pipeline exports.",
            *("pipeline", "stream", "kind", "component"),
        )
        self._deviations = family(
            Gauge,
            "estimate_std",
            "The standard deviation that goes with streamsmc_estimate.",
            *("pipeline", "stream", "kind", "component"),
        )

    def family(self, kind: type, name: str, about: str, *labels: str, **options: Any) -> Any:
        if name not in self._families:
            options |= {"namespace": "streamsmc", "registry": self.registry}
            self._families[name] = kind(name, about, labels, **options)
        return self._families[name]

    def of(self, pipeline: Pipeline) -> "_PipelineMetrics":
        return self._pipelines[pipeline]

    def observe(self, stream: "Stream", turn: "Turn") -> None:
        self.of(stream.pipeline).observe(turn)
        if turn.weight:
            self.stages["estimate"].observe(turn.estimate_seconds)
            self.stages["encode"].observe(turn.encode_seconds)
        if stream.name in stream.pipeline.exported:
            for kind in ("filtered", "smoothed"):
                for latest in getattr(turn.progress, kind)[-1:]:
                    for column, component in enumerate(latest.names):
                        labels = (stream.pipeline.name, stream.name, kind, component)
                        self._estimates.labels(*labels).set(latest.mean[-1, column])
                        self._deviations.labels(*labels).set(latest.std[-1, column])


class _PipelineMetrics:
    def __init__(self, metrics: Metrics, pipeline: str, outputs: tuple[str, ...]) -> None:
        def one(kind: type, name: str, about: str, **options: Any) -> Any:
            return metrics.family(kind, name, about, "pipeline", **options).labels(pipeline)

        def each(name: str, about: str, label: str, values: tuple[str, ...]) -> dict[str, Any]:
            family = metrics.family(Counter, name, about, "pipeline", label)
            return {value: family.labels(pipeline, value) for value in values}

        self.readings = one(Counter, "readings", "Readings taken into the journal.")
        self.rejections = each("rejections", "Messages or readings left out.", "reason", REJECTIONS)
        kinds = tuple(kind for kind in outputs if kind != "parameters")
        self.estimates = each("estimates", "Estimates sent to the outbox.", "kind", kinds)
        about = "From a reading's arrival until the broker confirms what it gave."
        self.latency = one(Histogram, "latency_seconds", about, buckets=_SECONDS)
        self.failures = one(Counter, "failures", "Turns in which a stream's code raised an error.")
        self.damaged = one(Counter, "damaged_snapshots", "Snapshots that could not be loaded.")
        self.clock_steps = one(Counter, "clock_steps", "Steps found in senders' clocks.")
        self.collapses = one(Counter, "collapses", "Readings that no particle explained.")
        about = "Effective number of particles after a batch of readings."
        self.sample_size = one(Histogram, "effective_sample_size", about, buckets=_SAMPLE_SIZES)
        about = "Distinct particles behind the oldest pending estimate, sampled now and then."
        self.diversity = one(Histogram, "path_diversity", about, buckets=(1, *_SAMPLE_SIZES))
        about = "Predictive log-likelihood per reading, averaged over about the last 1,000."
        self._total, self._weight = 0.0, 0.0
        mean = one(Gauge, "log_likelihood", about)
        mean.set_function(lambda: self._total / (self._weight or math.nan))
        self.lost_sound = one(Counter, "lost_audio_seconds", "Sound in frames that never came.")
        about = "Seconds of work for a second of sound, averaged over about the last 10."
        self._work = self._sound = 0.0
        factor = one(Gauge, "real_time_factor", about)
        factor.set_function(lambda: self._work / (self._sound or math.nan))

    def observe(self, turn: "Turn") -> None:
        progress = turn.progress
        for kind, count in (turn.counts or {}).items():
            self.estimates[kind].inc(count)
        for reason, count in progress.skipped.items():
            self.rejections[reason].inc(count)
        for counter, amount in (
            (self.collapses, progress.collapses),
            (self.clock_steps, progress.clock_steps),
            (self.damaged, len(turn.damaged)),
            (self.failures, bool(progress.failure)),
            (self.lost_sound, progress.lost_seconds),
        ):
            if amount > 0:  # A model that retunes itself may take collapses back.
                counter.inc(amount)
        if progress.sound_seconds:
            kept = math.exp(-progress.sound_seconds / _AVERAGED_SECONDS)
            self._work = kept * self._work + turn.estimate_seconds
            self._sound = kept * self._sound + progress.sound_seconds
        if turn.sample_size is not None and math.isfinite(turn.sample_size):
            self.sample_size.observe(turn.sample_size)
        if math.isfinite(progress.path_diversity):
            self.diversity.observe(progress.path_diversity)
        if progress.readings and math.isfinite(progress.log_likelihood):
            count = sum(len(times) for times, _ in progress.readings)
            kept = math.exp(-count / _AVERAGED_READINGS)
            self._total = kept * self._total + progress.log_likelihood
            self._weight = kept * self._weight + count
