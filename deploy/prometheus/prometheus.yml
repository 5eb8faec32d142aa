global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: ratelord
    # What `ratelord access add prometheus --role viewer` printed.
    authorization: {credentials_file: /run/secrets/prometheus-secret}
    scheme: https
    tls_config: {ca_file: /run/secrets/tls.crt, server_name: ratelord}
    # Each node must be scraped by its own address. In Kubernetes the name is ratelord-nodes.
    dns_sd_configs:
      - {names: [ratelord], type: A, port: 7468}
