apiVersion: 1
providers:
  - {name: streamsmc, type: file, options: {path: /etc/grafana/provisioning/dashboards}}
