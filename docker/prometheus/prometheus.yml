global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: tieline
    authorization:
      credentials_file: /run/secrets/prometheus-token
    static_configs:
      - targets: ["tieline:8000"]
