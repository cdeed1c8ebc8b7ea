global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: streamsmc
    static_configs:
      - targets: ["streamsmc:9464"]  # Outside compose: 127.0.0.1:9464
