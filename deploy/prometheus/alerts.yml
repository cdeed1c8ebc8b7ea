groups:
  - name: streamsmc
    rules:
      - alert: StreamsmcDown
        expr: up{job="streamsmc"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer.

      - alert: StreamsmcNotReady
        expr: streamsmc_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The daemon has no broker, or cannot write to its disk. /readyz says which.

      - alert: StreamsmcReconnecting
        expr: increase(streamsmc_connections_total[10m]) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The connection keeps breaking. Two daemons may share a client_id.

      - alert: StreamsmcFallingBehind
        expr: min_over_time(streamsmc_queue_depth{queue="journal"}[10m]) > 10000
        labels: {severity: warning}
        annotations:
          summary: Readings arrive faster than they are estimated.

      - alert: StreamsmcSoundTooSlow
        # The gauge keeps its last value when the sound stops.
        expr: streamsmc_real_time_factor > 1 and rate(streamsmc_readings_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A second of sound takes over a second of work, so live streams fall behind.

      - alert: StreamsmcShedding
        expr: increase(streamsmc_shed_messages_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: QoS 0 messages are being dropped in overload.

      - alert: StreamsmcOutputRefused
        expr: increase(streamsmc_refused_messages_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The broker refuses estimates. Check its ACL and size limit.

      - alert: StreamsmcRejecting
        expr: >-
          sum by (job, instance, pipeline) (rate(streamsmc_rejections_total[10m]))
          > 0.1 * sum by (job, instance, pipeline) (rate(streamsmc_readings_total[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Much of a pipeline's input is rejected. The log says why.

      - alert: StreamsmcSnapshotDamaged
        expr: >-
          increase(streamsmc_damaged_snapshots_total[1h]) > 0
          or (streamsmc_damaged_snapshots_total > 0 unless streamsmc_damaged_snapshots_total offset 1h)
        labels: {severity: warning}
        annotations:
          summary: A snapshot could not be loaded. Check the disk.

      - alert: StreamsmcModelFailing
        expr: increase(streamsmc_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A model raises errors. The log has them.

      - alert: StreamsmcModelDoesNotFit
        expr: >-
          sum by (job, instance, pipeline) (rate(streamsmc_effective_sample_size_bucket{le=~"2(\\.0)?"}[10m]))
          > 0.2 * sum by (job, instance, pipeline) (rate(streamsmc_effective_sample_size_count[10m]))
          or sum by (job, instance, pipeline) (rate(streamsmc_collapses_total[10m]))
          > 0.01 * sum by (job, instance, pipeline) (rate(streamsmc_readings_total[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Few particles explain the readings, so estimates and bands are unreliable.

      - alert: StreamsmcEstimatesUnreliable
        expr: >-
          sum by (job, instance, pipeline) (rate(streamsmc_unreliable_estimates_total[10m]))
          > 0.01 * sum by (job, instance, pipeline) (rate(streamsmc_estimates_total[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Estimates may be wrong by more than their band. The log names streams and causes.

      - alert: StreamsmcSessionLost
        expr: >-
          increase(streamsmc_lost_sessions_total[1h]) > 0
          or (streamsmc_lost_sessions_total > 0 unless streamsmc_lost_sessions_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: The broker lost the daemon's session, and the readings that it had queued.
