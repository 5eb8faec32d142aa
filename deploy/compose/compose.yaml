# One ratelord, Prometheus and Grafana. Run ../make-secrets from deploy/ first; see ../README.md.
name: ratelord

services:
  ratelord:
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    environment:
      RATELORD_REQUIRE_ACCESS: "true"
      RATELORD_TLS_CERT: /run/secrets/tls.crt
      RATELORD_TLS_KEY: /run/secrets/tls.key
      RATELORD_ALLOW_HOST: "@ci"
      RATELORD_CA_DIR: /run/secrets
    secrets: [tls.crt, tls.key, ca.pem, ca-key.pem]
    ports: ["7467:7467", "7468:7468"]
    volumes: ["ratelord:/data"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s # the daemon drains for up to 25
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    secrets: [prometheus-secret, tls.crt]
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/home.json
    secrets: [grafana-password]
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ../grafana/dashboard.json:/etc/grafana/home.json:ro
    restart: unless-stopped

secrets:
  tls.crt: {file: ../secrets/tls.crt}
  tls.key: {file: ../secrets/tls.key}
  prometheus-secret: {file: ../secrets/prometheus-secret}
  grafana-password: {file: ../secrets/grafana-password}
  ca.pem: {file: ../secrets/ca.pem}
  ca-key.pem: {file: ../secrets/ca-key.pem}

volumes:
  ratelord:
  prometheus:
