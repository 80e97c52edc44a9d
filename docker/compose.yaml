# The service, a demo feed, Prometheus and Grafana. Run ./setup.sh first: it builds the image and makes the secrets.
name: tieline

x-common: &common
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-tieline: &tieline
  <<: *common
  image: tieline:local
  # The image is built here. One of that name in a registry would be a stranger's.
  pull_policy: never
  init: true
  read_only: true

services:
  tieline:
    <<: *tieline
    build:
      context: ..
      args:
        EXTRAS: ${EXTRAS:-}
    environment:
      TIELINE_ALLOWED_HOSTS: tieline
      TIELINE_WEBHOOK_URLS: ${TIELINE_WEBHOOK_URLS:-}
      TIELINE_WEBHOOK_SECRET: ${TIELINE_WEBHOOK_SECRET:-}
      TIELINE_APPRISE_URLS: ${TIELINE_APPRISE_URLS:-}
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["data:/data"]
    tmpfs: [/tmp]
    stop_grace_period: 30s

  demo:
    <<: *tieline
    entrypoint: [sh, -c]
    command: ['TIELINE_TOKEN="$$(cat /run/secrets/demo-token)" exec tieline demo --url http://tieline:8000']
    secrets: [demo-token]
    tmpfs: [/tmp, "/data:mode=1777"]
    healthcheck:
      disable: true
    depends_on:
      tieline:
        condition: service_healthy

  prometheus:
    <<: *common
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    secrets: [prometheus-token]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *common
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tieline.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    secrets: [grafana-password]
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]

secrets:
  demo-token:
    file: secrets/demo-token
  prometheus-token:
    file: secrets/prometheus-token
  grafana-password:
    file: secrets/grafana-password

volumes:
  data:
  prometheus:
  grafana:
