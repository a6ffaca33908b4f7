# Runs as it is, or merge these entries into your own configuration.
rule_files:
  - alerts.yml

scrape_configs:
  # The alerts select on this job name.
  - job_name: sluice
    scrape_interval: 15s
    static_configs:
      # Each node's control_api_port, or its metrics_port if it has one.
      - targets: ["127.0.0.1:9696"]
