# promtool test rules alerts.test.yml
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - { series: 'sluice_requests_total{api="failing", status="200"}', values: 0+90x30 }
      - { series: 'sluice_requests_total{api="failing", status="502"}', values: 0+10x30 }
      - { series: 'sluice_requests_total{api="limited", status="429"}', values: 0+90x30 }
      - { series: 'sluice_dropped_total{instance="a", queue="log"}', values: 0x30 }
      - { series: 'sluice_dropped_total{instance="a", queue="audit"}', values: _x5 1x25 }
    alert_rule_test:
      - alertname: SluiceServerErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, api: failing }
            exp_annotations: { summary: 10% of the requests to failing get a 5xx. }
      - alertname: SluiceDroppingRecords
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, queue: audit }
            exp_annotations: { summary: a lost audit records. }
      - alertname: SluiceDroppingRecords
        eval_time: 20m
        exp_alerts: []
