# promtool test rules alerts.test.yml
# Each case is healthy for half an hour, and then is not.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="streamsmc"}'
        values: 1x30 0x30
    alert_rule_test:
      - {alertname: StreamsmcDown, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcDown
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: critical}
            exp_annotations:
              summary: The daemon does not answer.

  - interval: 1m
    input_series:
      - series: 'streamsmc_ready{job="streamsmc"}'
        values: 1x30 0x30
    alert_rule_test:
      - {alertname: StreamsmcNotReady, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcNotReady
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: critical}
            exp_annotations:
              summary: The daemon has no broker, or cannot write to its disk. /readyz says which.

  - interval: 1m
    input_series:
      - series: 'streamsmc_connections_total{job="streamsmc"}'
        values: 1x30 2+1x30
    alert_rule_test:
      - {alertname: StreamsmcReconnecting, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcReconnecting
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: warning}
            exp_annotations:
              summary: The connection keeps breaking. Two daemons may share a client_id.

  - interval: 1m
    input_series:
      - series: 'streamsmc_queue_depth{job="streamsmc",queue="journal"}'
        values: 5x30 20000x30
    alert_rule_test:
      - {alertname: StreamsmcFallingBehind, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcFallingBehind
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: warning, queue: journal}
            exp_annotations:
              summary: Readings arrive faster than they are estimated.

  - interval: 1m
    input_series:
      - series: 'streamsmc_shed_messages_total{job="streamsmc"}'
        values: 0x30 1+1x30
    alert_rule_test:
      - {alertname: StreamsmcShedding, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcShedding
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: warning}
            exp_annotations:
              summary: QoS 0 messages are being dropped in overload.

  - interval: 1m
    input_series:
      - series: 'streamsmc_refused_messages_total{job="streamsmc"}'
        values: 0x30 1+1x30
    alert_rule_test:
      - {alertname: StreamsmcOutputRefused, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcOutputRefused
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: critical}
            exp_annotations:
              summary: The broker refuses estimates. Check its ACL and size limit.

  - interval: 1m
    input_series:
      - series: 'streamsmc_rejections_total{job="streamsmc",pipeline="p",reason="value"}'
        values: 0+1x30 80+50x30
      - series: 'streamsmc_readings_total{job="streamsmc",pipeline="p"}'
        values: 0+100x60
    alert_rule_test:
      - {alertname: StreamsmcRejecting, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcRejecting
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: warning, pipeline: p}
            exp_annotations:
              summary: Much of a pipeline's input is rejected. The log says why.

  - interval: 1m
    input_series:
      - series: 'streamsmc_damaged_snapshots_total{job="streamsmc",pipeline="p"}'
        values: 0x30 1x30
    alert_rule_test:
      - {alertname: StreamsmcSnapshotDamaged, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcSnapshotDamaged
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: warning, pipeline: p}
            exp_annotations:
              summary: A snapshot could not be loaded. Check the disk.

  - interval: 1m
    input_series:
      - series: 'streamsmc_failures_total{job="streamsmc",pipeline="p"}'
        values: 0x30 1+1x30
    alert_rule_test:
      - {alertname: StreamsmcModelFailing, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcModelFailing
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: warning, pipeline: p}
            exp_annotations:
              summary: A model raises errors. The log has them.

  - interval: 1m
    input_series:
      - series: 'streamsmc_effective_sample_size_bucket{job="streamsmc",pipeline="p",le="2.0"}'
        values: 0+1x30 80+50x30
      - series: 'streamsmc_effective_sample_size_count{job="streamsmc",pipeline="p"}'
        values: 0+100x60
    alert_rule_test:
      - {alertname: StreamsmcModelDoesNotFit, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcModelDoesNotFit
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: warning, pipeline: p}
            exp_annotations:
              summary: Few particles explain the readings, so estimates and bands are unreliable.

  - interval: 1m
    input_series:
      - series: 'streamsmc_real_time_factor{job="streamsmc",pipeline="p"}'
        values: 0.2x30 1.5x40
      - series: 'streamsmc_readings_total{job="streamsmc",pipeline="p"}'
        values: 0+3000x60 180000x10
    alert_rule_test:
      - {alertname: StreamsmcSoundTooSlow, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcSoundTooSlow
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: warning, pipeline: p}
            exp_annotations:
              summary: A second of sound takes over a second of work, so live streams fall behind.
      - {alertname: StreamsmcSoundTooSlow, eval_time: 69m, exp_alerts: []}

  - interval: 1m
    input_series:
      - series: 'streamsmc_unreliable_estimates_total{job="streamsmc",pipeline="p",kind="smoothed"}'
        values: 0+1x30 80+50x30
      - series: 'streamsmc_estimates_total{job="streamsmc",pipeline="p",kind="smoothed"}'
        values: 0+1000x60
      - series: 'streamsmc_lost_sessions_total{job="streamsmc"}'
        values: 0x30 1x30
    alert_rule_test:
      - {alertname: StreamsmcEstimatesUnreliable, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcEstimatesUnreliable
        eval_time: 59m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: warning, pipeline: p}
            exp_annotations:
              summary: Estimates may be wrong by more than their band. The log names streams and causes.
      - {alertname: StreamsmcSessionLost, eval_time: 29m, exp_alerts: []}
      - alertname: StreamsmcSessionLost
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: streamsmc, severity: critical}
            exp_annotations:
              summary: The broker lost the daemon's session, and the readings that it had queued.
