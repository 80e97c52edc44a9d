groups:
  - name: tieline-grid
    rules:
      # The service has already waited for the oscillation to persist.
      - alert: TielineOscillation
        expr: tieline_alarms_active > 0 unless tieline_alarm_level == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.plant }}: a sustained oscillation on the boundary signals"
          description: The plant's page on the dashboard gives its frequency, amplitude and input.

      - alert: TielineOscillationUnconfirmed
        expr: tieline_alarms_unconfirmed > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }}: an oscillation alarm cannot be confirmed"
          description: Its data are lost or frozen. The alarm stays up until they are back and show that it has ended.

      - alert: TielineModelStillWrong
        expr: tieline_model_mismatch == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }}: the measurements still do not fit the model"
          description: Its error bars are too small. The plant's status says whether Q, R or the model is the cause.

      - alert: TielineEstimatorRestarted
        expr: tieline_estimator_restarted == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }}: the estimator had to start afresh"
          description: The plant's status and events give the cause.

      - alert: TielineOscillationWarning
        expr: tieline_alarm_level == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }}: a small oscillation, or a poorly damped mode"
          description: The plant's page on the dashboard gives its frequency, size and source.

      - alert: TielineModelMismatch
        # The second half catches the first event, with which the series begins.
        expr: |
          increase(tieline_events_total{code="model_mismatch"}[15m]) > 0
          or (tieline_events_total{code="model_mismatch"} unless tieline_events_total offset 15m)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }}: the measurements stopped fitting the model"
          description: Look for switching in the known area, and register the model that holds now.

  - name: tieline-feeds
    rules:
      - alert: TielineFeedSilent
        expr: tieline_feed_silent == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.plant }}: no frames are arriving"
          description: Its estimates are stale. Check the bridge or data concentrator that feeds it.

      - alert: TielineFramesLost
        expr: rate(tieline_gaps_total[5m]) / rate(tieline_slots_total[5m]) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }}: {{ $value | humanizePercentage }} of the frames are lost"
          description: Check the network to the feed, and that the plant's dt matches the feed's rate.

      - alert: TielineChannelFaulty
        expr: tieline_channel_fault{state!="missing"} == 1
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }}: {{ $labels.channel }} is {{ $labels.state }}"
          description: Check the sensor. The plant's page on the dashboard compares it with the estimate.

      # Gaps count as missing for every channel. They are taken off, as they have their own alert.
      # A channel that keeps its declared period is never missing.
      - alert: TielineChannelMissing
        expr: |
          (rate(tieline_channel_missing_total[5m]) - ignoring (channel) group_left rate(tieline_gaps_total[5m]))
          / ignoring (channel) group_left rate(tieline_slots_total[5m]) > 0.2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }}: {{ $labels.channel }} is missing from {{ $value | humanizePercentage }} of the frames"
          description: Check the sensor. If its values come late, raise the plant's alignment.wait.

  - name: tieline-service
    rules:
      - alert: TielineDown
        expr: up{job="tieline"} == 0 or absent(up{job="tieline"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Tieline cannot be scraped
          description: The service is down, or the token of Prometheus was revoked.

      - alert: TielineNotReady
        expr: tieline_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Tieline is not ready, and may not be storing frames
          description: /readyz gives the cause. Check the disk of the data folder.

      - alert: TielineStorageDamaged
        expr: tieline_damaged_places > 0
        labels: {severity: critical}
        annotations:
          summary: Stored data is damaged
          description: Run `tieline verify`, and see storage.md#damage.

      - alert: TielineAlarmsNotRecorded
        expr: rate(tieline_errors_total{code="recording_failed"}[1m]) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Alarms cannot be recorded, so no notifications are sent
          description: The service's log has the cause. They follow once the storage works again.

      # Every node of a cluster reports the same queues.
      - alert: TielineNotificationsWaiting
        expr: max by (job, receiver) (tieline_notifications_oldest_seconds) > 300
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.receiver }} has not accepted a notification for five minutes"
          description: POST /v1/notifications/test says why. The notifications are kept, and tried again.

      - alert: TielineFramesRefused
        expr: rate(tieline_errors_total{code=~"bad_frame|time_jump|wrong_rate"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Frames keep being refused with {{ $labels.code }}"
          description: The feed gets the reason with each refusal. Look in its log.

      - alert: TielineOverloaded
        expr: rate(process_cpu_seconds_total{job="tieline"}[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Tieline is using a whole core
          description: One process estimates on one core. Move plants to another service or node.
