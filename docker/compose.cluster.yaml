# Three NATS servers, three nodes and a load balancer on one machine. ../docs/cluster.md has the steps.
name: tieline-cluster

x-common: &common
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-nats: &nats
  <<: *common
  image: nats:2.15.1-alpine
  environment:
    # NATS parses the value, and without the inner quotes would take one that starts with a digit for a number.
    NATS_PASSWORD: '"${NATS_PASSWORD:?make one as docs/cluster.md shows}"'
  networks: [storage]
  stop_grace_period: 30s
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
    interval: 5s
    start_period: 60s

x-node: &node
  <<: *common
  image: tieline-cluster:local
  # The image is built here. One of that name in a registry would be a stranger's.
  pull_policy: never
  init: true
  read_only: true
  environment:
    TIELINE_NATS: nats://tieline:${NATS_PASSWORD}@nats1:4222,nats://nats2:4222,nats://nats3:4222
    TIELINE_WEBHOOK_URLS: ${TIELINE_WEBHOOK_URLS:-}
    TIELINE_WEBHOOK_SECRET: ${TIELINE_WEBHOOK_SECRET:-}
    TIELINE_APPRISE_URLS: ${TIELINE_APPRISE_URLS:-}
  networks: [storage, front]
  tmpfs: [/tmp]
  stop_grace_period: 30s
  depends_on:
    nats1: {condition: service_healthy}
    nats2: {condition: service_healthy}
    nats3: {condition: service_healthy}

services:
  nats1:
    <<: *nats
    command: [--config, /etc/nats/cluster.conf, --name, nats1]
    volumes: ["./cluster/nats.conf:/etc/nats/cluster.conf:ro", "nats1:/data"]
  nats2:
    <<: *nats
    command: [--config, /etc/nats/cluster.conf, --name, nats2]
    volumes: ["./cluster/nats.conf:/etc/nats/cluster.conf:ro", "nats2:/data"]
  nats3:
    <<: *nats
    command: [--config, /etc/nats/cluster.conf, --name, nats3]
    volumes: ["./cluster/nats.conf:/etc/nats/cluster.conf:ro", "nats3:/data"]

  # A node's volume holds only its cache of designs.
  node1:
    <<: *node
    build:
      context: ..
      args:
        EXTRAS: nats
    hostname: node1
    volumes: ["node1:/data"]
  node2:
    <<: *node
    hostname: node2
    volumes: ["node2:/data"]
  node3:
    <<: *node
    hostname: node3
    volumes: ["node3:/data"]

  balancer:
    <<: *common
    image: haproxy:3.2-alpine
    ports: ["127.0.0.1:8000:8000"]
    networks: [front]
    volumes: ["./cluster/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]

networks:
  front:
  storage:
    internal: true

volumes:
  nats1:
  nats2:
  nats3:
  node1:
  node2:
  node3:
