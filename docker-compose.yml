# A demo on this machine only: its secrets are public. See docs/keycloak.md.
# scripts/stack runs the same services from the same files without containers.
services:
  keycloak:
    build: keycloak-mapper
    command: [start, --optimized, --import-realm, --cache=local, --http-enabled=true]
    env_file: deploy/keycloak.env
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - keycloak:/opt/keycloak/data
      - ./realm-export:/opt/keycloak/data/import:ro
    healthcheck:
      # Neither this image nor the authority's has curl.
      test:
        - CMD
        - bash
        - -c
        - exec 3<>/dev/tcp/127.0.0.1/9000 && printf 'GET /health/ready HTTP/1.0\r\n\r\n' >&3 && read -r _ status _ <&3 && [ "$$status" = 200 ]
      interval: 3s
      timeout: 3s
      retries: 5
      start_period: 180s

  redis:
    image: redis:7.4.2-alpine
    command: [redis-server, /etc/redis.conf, --dir, /data, --protected-mode, "no"]
    # It has no password, so only the authority can reach it.
    networks: [store]
    volumes:
      - redis:/data
      - ./deploy/redis.conf:/etc/redis.conf:ro
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 3s
      timeout: 3s
      retries: 10

  authority:
    build: .
    depends_on:
      keycloak: {condition: service_healthy}
      redis: {condition: service_healthy}
    networks: [default, store]
    ports: ["127.0.0.1:8470:8470"]
    volumes:
      - authority:/var/lib/attp
      - ./deploy/attp.toml:/etc/attp/attp.toml:ro
    read_only: true
    cap_drop: [ALL]
    healthcheck:
      test:
        - CMD
        - bash
        - -c
        - exec 3<>/dev/tcp/127.0.0.1/8470 && printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 && read -r _ status _ <&3 && [ "$$status" = 200 ]
      interval: 3s
      timeout: 3s
      retries: 10

  shop:
    build: examples/shop
    depends_on:
      authority: {condition: service_healthy}
    env_file: deploy/shop.env
    ports: ["127.0.0.1:3000:3000"]
    init: true
    read_only: true
    cap_drop: [ALL]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/healthz"]
      interval: 3s
      timeout: 3s
      retries: 10

networks:
  store:
    internal: true

volumes:
  keycloak:
  redis:
  authority:
