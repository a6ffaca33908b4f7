groups:
  - name: sluice
    rules:
      - alert: SluiceDown
        expr: up{job="sluice"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: SluiceStoreDown
        expr: sluice_store_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach its store. Only cached keys work, until storage_outage_grace_period ends."

      - alert: SluiceStoreImpaired
        expr: sluice_store_impaired == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The store of {{ $labels.instance }} refuses writes or notices, or lacks a shard. Limits may be each node's own; the log has the cause."

      - alert: SluiceServerErrors
        expr: |
          sum by (job, api) (rate(sluice_requests_total{status=~"5.."}[5m]))
            / sum by (job, api) (rate(sluice_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to {{ $labels.api }} get a 5xx."

      - alert: SluiceRefusingConnections
        expr: increase(sluice_refused_connections_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is turning connections away at its limit."

      - alert: SluiceUpstreamErrors
        expr: sum by (job, api, kind) (rate(sluice_upstream_errors_total[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Exchanges with the upstream of {{ $labels.api }} keep failing ({{ $labels.kind }})."

      - alert: SluiceSlowStore
        expr: |
          histogram_quantile(0.99, sum by (job, instance, le) (
            rate(sluice_store_duration_seconds_bucket{operation=~"get|lease"}[5m])
          )) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The store's 99th percentile on {{ $labels.instance }} is {{ $value | humanizeDuration }}."

      # A successful upgrade starts a new process, whose count is 0.
      - alert: SluiceUpgradeFailed
        expr: sluice_failed_upgrades_total > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} still runs its old binary and configuration. Its log says why."

      - alert: SluiceLoadErrors
        expr: sluice_load_errors > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $value }} of its definition and policy files."

      # A queue's series may first appear with its first loss, which increase() does not see.
      - alert: SluiceDroppingRecords
        expr: |
          increase(sluice_dropped_total[10m]) > 0
            or (sluice_dropped_total > 0 unless sluice_dropped_total offset 10m)
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} lost {{ $labels.queue }} records."

      - alert: SluiceDescriptorsLow
        expr: process_open_fds{job="sluice"} / process_max_fds{job="sluice"} > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its file descriptors."
