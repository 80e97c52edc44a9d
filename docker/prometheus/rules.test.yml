# Run with: promtool test rules rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 30s

tests:
  - name: an oscillation alerts at once, and ends with the alarm
    interval: 30s
    input_series:
      - series: tieline_alarms_active{plant="north"}
        values: 0 0 1 1 0
    alert_rule_test:
      - eval_time: 30s
        alertname: TielineOscillation
        exp_alerts: []
      - eval_time: 1m
        alertname: TielineOscillation
        exp_alerts:
          - exp_labels: {severity: critical, plant: north}
            exp_annotations:
              summary: "north: a sustained oscillation on the boundary signals"
              description: The plant's page on the dashboard gives its frequency, amplitude and input.
      - eval_time: 2m
        alertname: TielineOscillation
        exp_alerts: []

  - name: an oscillation is a warning until it grows
    interval: 30s
    input_series:
      - series: tieline_alarms_active{plant="north"}
        values: 1 1
      - series: tieline_alarm_level{plant="north"}
        values: 1 2
    alert_rule_test:
      - eval_time: 0s
        alertname: TielineOscillation
        exp_alerts: []
      - eval_time: 0s
        alertname: TielineOscillationWarning
        exp_alerts:
          - exp_labels: {severity: warning, plant: north}
            exp_annotations:
              summary: "north: a small oscillation, or a poorly damped mode"
              description: The plant's page on the dashboard gives its frequency, size and source.
      - eval_time: 30s
        alertname: TielineOscillationWarning
        exp_alerts: []

  - name: the first mismatch alerts, and so does a later one
    interval: 30s
    input_series:
      - series: tieline_events_total{plant="north", code="model_mismatch"}
        values: _x10 1x60 2x10
    alert_rule_test:
      - eval_time: 4m
        alertname: TielineModelMismatch
        exp_alerts: []
      - eval_time: 6m
        alertname: TielineModelMismatch
        exp_alerts:
          - exp_labels: {severity: warning, plant: north, code: model_mismatch}
            exp_annotations:
              summary: "north: the measurements stopped fitting the model"
              description: Look for switching in the known area, and register the model that holds now.
      - eval_time: 30m
        alertname: TielineModelMismatch
        exp_alerts: []
      - eval_time: 37m
        alertname: TielineModelMismatch
        exp_alerts:
          - exp_labels: {severity: warning, plant: north, code: model_mismatch}
            exp_annotations:
              summary: "north: the measurements stopped fitting the model"
              description: Look for switching in the known area, and register the model that holds now.

  - name: a lasting silence alerts, and a brief one does not
    interval: 30s
    input_series:
      - series: tieline_feed_silent{plant="north"}
        values: 0 1 1 1
      - series: tieline_feed_silent{plant="south"}
        values: 0 0 1 0
    alert_rule_test:
      - eval_time: 1m
        alertname: TielineFeedSilent
        exp_alerts:
          - exp_labels: {severity: critical, plant: north}
            exp_annotations:
              summary: "north: no frames are arriving"
              description: Its estimates are stale. Check the bridge or data concentrator that feeds it.

  - name: lost frames and a missing channel are told apart
    interval: 30s
    input_series:
      - series: tieline_slots_total{plant="north"}
        values: 0+1500x30
      - series: tieline_gaps_total{plant="north"}
        values: 0+375x30
      - series: tieline_channel_missing_total{plant="north", channel="B2_Vm"}
        values: 0+375x30
      - series: tieline_channel_missing_total{plant="north", channel="B2_Va"}
        values: 0+1125x30
      - series: tieline_slots_total{plant="south"}
        values: 0+1500x30
      - series: tieline_gaps_total{plant="south"}
        values: 0+15x30
    alert_rule_test:
      - eval_time: 12m
        alertname: TielineFramesLost
        exp_alerts:
          - exp_labels: {severity: warning, plant: north}
            exp_annotations:
              summary: "north: 25% of the frames are lost"
              description: Check the network to the feed, and that the plant's dt matches the feed's rate.
      - eval_time: 12m
        alertname: TielineChannelMissing
        exp_alerts:
          - exp_labels: {severity: warning, plant: north, channel: B2_Va}
            exp_annotations:
              summary: "north: B2_Va is missing from 50% of the frames"
              description: Check the sensor. If its values come late, raise the plant's alignment.wait.

  - name: a lasting fault names its channel, and a spike does not alert
    interval: 30s
    input_series:
      - series: tieline_channel_fault{plant="north", channel="B2_Vm", state="frozen"}
        values: _ 1 1 1
      - series: tieline_channel_fault{plant="north", channel="B2_Va", state="dropped"}
        values: _ _ 1 stale
      - series: tieline_channel_fault{plant="north", channel="G1_Pe", state="missing"}
        values: 1 1 1 1
    alert_rule_test:
      - eval_time: 1m
        alertname: TielineChannelFaulty
        exp_alerts:
          - exp_labels: {severity: warning, plant: north, channel: B2_Vm, state: frozen}
            exp_annotations:
              summary: "north: B2_Vm is frozen"
              description: Check the sensor. The plant's page on the dashboard compares it with the estimate.

  - name: an unconfirmed alarm, a restart and a lasting mismatch alert
    interval: 30s
    input_series:
      - series: tieline_alarms_unconfirmed{plant="north"}
        values: 1x4
      - series: tieline_estimator_restarted{plant="north"}
        values: 0 1 1 0
      - series: tieline_model_mismatch{plant="north"}
        values: 1x40
    alert_rule_test:
      - eval_time: 1m
        alertname: TielineOscillationUnconfirmed
        exp_alerts:
          - exp_labels: {severity: warning, plant: north}
            exp_annotations:
              summary: "north: an oscillation alarm cannot be confirmed"
              description: Its data are lost or frozen. The alarm stays up until they are back and show that it has ended.
      - eval_time: 1m
        alertname: TielineEstimatorRestarted
        exp_alerts:
          - exp_labels: {severity: warning, plant: north}
            exp_annotations:
              summary: "north: the estimator had to start afresh"
              description: The plant's status and events give the cause.
      - eval_time: 20m
        alertname: TielineModelStillWrong
        exp_alerts:
          - exp_labels: {severity: warning, plant: north}
            exp_annotations:
              summary: "north: the measurements still do not fit the model"
              description: Its error bars are too small. The plant's status says whether Q, R or the model is the cause.

  - name: an outage alerts, and a restart does not
    interval: 30s
    input_series:
      - series: up{job="tieline"}
        values: 1 0 1 1 0 0 0 0
    alert_rule_test:
      - eval_time: 30s
        alertname: TielineDown
        exp_alerts: []
      - eval_time: 3m
        alertname: TielineDown
        exp_alerts:
          - exp_labels: {severity: critical, job: tieline}
            exp_annotations:
              summary: "Tieline cannot be scraped"
              description: The service is down, or the token of Prometheus was revoked.

  - name: a missing scrape job alerts
    interval: 30s
    input_series: []
    alert_rule_test:
      - eval_time: 2m
        alertname: TielineDown
        exp_alerts:
          - exp_labels: {severity: critical, job: tieline}
            exp_annotations:
              summary: "Tieline cannot be scraped"
              description: The service is down, or the token of Prometheus was revoked.

  - name: a service that stays unready alerts
    interval: 30s
    input_series:
      - series: tieline_ready
        values: 0 0 1 1 0x6
    alert_rule_test:
      - eval_time: 1m
        alertname: TielineNotReady
        exp_alerts: []
      - eval_time: 4m
        alertname: TielineNotReady
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Tieline is not ready, and may not be storing frames"
              description: /readyz gives the cause. Check the disk of the data folder.

  - name: damage alerts at once
    interval: 30s
    input_series:
      - series: tieline_damaged_places
        values: 0 1
    alert_rule_test:
      - eval_time: 30s
        alertname: TielineStorageDamaged
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Stored data is damaged
              description: Run `tieline verify`, and see storage.md#damage.

  - name: lasting failures to record alarms alert, and those of one election do not
    interval: 15s
    input_series:
      - series: tieline_errors_total{code="recording_failed", instance="full"}
        values: 0+2x20
      - series: tieline_errors_total{code="recording_failed", instance="election"}
        values: 0x12 3x8
    alert_rule_test:
      - eval_time: 4m
        alertname: TielineAlarmsNotRecorded
        exp_alerts:
          - exp_labels: {severity: critical, code: recording_failed, instance: full}
            exp_annotations:
              summary: Alarms cannot be recorded, so no notifications are sent
              description: The service's log has the cause. They follow once the storage works again.

  - name: a receiver that stays down alerts once for the whole cluster
    interval: 30s
    input_series:
      - series: tieline_notifications_oldest_seconds{receiver="webhook-1", instance="a"}
        values: 0+30x12
      - series: tieline_notifications_oldest_seconds{receiver="webhook-1", instance="b"}
        values: 0+30x12
      - series: tieline_notifications_oldest_seconds{receiver="apprise-1", instance="a"}
        values: 0+30x4 0x7
    alert_rule_test:
      - eval_time: 6m
        alertname: TielineNotificationsWaiting
        exp_alerts:
          - exp_labels: {severity: critical, receiver: webhook-1}
            exp_annotations:
              summary: webhook-1 has not accepted a notification for five minutes
              description: POST /v1/notifications/test says why. The notifications are kept, and tried again.

  - name: steady refusals of frames alert, and a single one does not
    interval: 30s
    input_series:
      - series: tieline_errors_total{code="bad_frame"}
        values: 0+5x30
      - series: tieline_errors_total{code="time_jump"}
        values: 0x20 1x10
      - series: tieline_errors_total{code="unauthorized"}
        values: 0+5x30
    alert_rule_test:
      - eval_time: 12m
        alertname: TielineFramesRefused
        exp_alerts:
          - exp_labels: {severity: warning, code: bad_frame}
            exp_annotations:
              summary: "Frames keep being refused with bad_frame"
              description: The feed gets the reason with each refusal. Look in its log.

  - name: a full core alerts, and half of one does not
    interval: 30s
    input_series:
      - series: process_cpu_seconds_total{job="tieline", instance="busy"}
        values: 0+29x40
      - series: process_cpu_seconds_total{job="tieline", instance="calm"}
        values: 0+15x40
    alert_rule_test:
      - eval_time: 18m
        alertname: TielineOverloaded
        exp_alerts:
          - exp_labels: {severity: warning, job: tieline, instance: busy}
            exp_annotations:
              summary: "Tieline is using a whole core"
              description: One process estimates on one core. Move plants to another service or node.
