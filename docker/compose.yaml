# Redis, the gateway and workers that scale. docs/cluster.md has the commands.
name: weylwalk

x-weylwalk: &weylwalk
  volumes: ["data:/data"]
  restart: unless-stopped

x-worker: &worker
  <<: *weylwalk
  command: ["worker", "--connect=/data/connection.toml"]
  stop_grace_period: 5m
  depends_on:
    gateway: {condition: service_healthy}

services:
  redis:
    image: redis:7-bookworm
    user: redis
    environment:
      REDIS_PASSWORD: ${WEYLWALK_PASSWORD:?set it in docker/.env}
    # The password goes in on standard input, so that it is on no command line.
    command:
      - sh
      - -c
      - |
        exec redis-server /etc/weylwalk/redis.conf --bind 0.0.0.0 --port 6379 - <<END
        requirepass $$REDIS_PASSWORD
        END
    volumes: ["ledger:/data", "../configs/redis.conf:/etc/weylwalk/redis.conf:ro"]
    ports: ["127.0.0.1:6379:6379"]
    restart: unless-stopped

  gateway:
    <<: *weylwalk
    build: {context: .., dockerfile: docker/cpu.Dockerfile}
    image: weylwalk:cpu
    environment:
      WEYLWALK_BROKER: redis://:${WEYLWALK_PASSWORD}@redis:6379/0
    command: ["serve", "--dir=/data", "--workers=0", "--host=0.0.0.0", "--advertise=gateway", "--gateway-port=8000"]
    ports: ["127.0.0.1:8000:8000"]
    depends_on: [redis]
    healthcheck:
      test: ["CMD", "weylwalk", "workers", "--connect=/data/connection.toml"]
      interval: 10s

  # It uses the gateway's image. Two services that build one tag would race for it.
  worker:
    <<: *worker
    image: weylwalk:cpu
    pull_policy: never

  gpu-worker:
    <<: *worker
    build: {context: .., dockerfile: docker/cuda.Dockerfile}
    image: weylwalk:cuda
    profiles: [gpu]
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: all, capabilities: [gpu]}]

volumes:
  ledger:
  data:
