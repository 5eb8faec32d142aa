# A second node and Redis: docker compose -f compose.yaml -f fleet.yaml up -d --build
# Inside the network the name "ratelord" resolves to both nodes.
services:
  ratelord:
    env_file: [../secrets/redis.env]
    environment: {RATELORD_NODE: a}
    depends_on: [ratelord-redis]

  ratelord-b:
    extends: {file: compose.yaml, service: ratelord}
    env_file: [../secrets/redis.env]
    environment: {RATELORD_NODE: b, RATELORD_ADVERTISE: "https://${SERVER:?name this machine}:7477"}
    ports: !override ["7477:7467", "7478:7468"]
    volumes: !override ["ratelord-b:/data"]
    networks: {default: {aliases: [ratelord]}}
    depends_on: [ratelord-redis]

  # Nothing is saved: the nodes refill a Redis that restarts empty.
  ratelord-redis:
    image: redis:7.2-alpine
    command: [redis-server, /run/secrets/redis.conf, --save, ""]
    secrets: [redis.conf]
    restart: unless-stopped

secrets:
  redis.conf: {file: ../secrets/redis.conf}

volumes:
  ratelord-b:
