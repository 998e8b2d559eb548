# Run it with: prometheus --config.file cluster/prometheus.yml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: volsim
    static_configs:
      # A local run with --metrics-port 9464. For a cluster, put the head's address here.
      - targets: ["127.0.0.1:9464"]
