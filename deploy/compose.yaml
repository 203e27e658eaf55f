# A whole system with three simulated meters. docs/tasks/deploy-with-compose.md says how to use it.
name: gridseal

x-container: &container
  image: gridseal:local
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

x-service: &service
  <<: *container
  restart: unless-stopped
  depends_on:
    secrets: {condition: service_completed_successfully}
  environment:
    GRIDSEAL_DIR: /var/lib/gridseal/data
    GRIDSEAL_MONITOR_LISTEN: 0.0.0.0:9400
    GRIDSEAL_SECRET_FILE: /secret/key
    GRIDSEAL_JOIN_TIMEOUT: 2m
  healthcheck: &probe
    test: [CMD, /usr/local/bin/gridseal, probe]
    interval: 5s
    timeout: 5s
    retries: 3
    start_period: 2m

x-meter: &meter
  <<: *container
  restart: unless-stopped
  depends_on:
    gateway: {condition: service_healthy}
  entrypoint: [/usr/local/bin/gridseal-meter]
  environment:
    GRIDSEAL_DIR: /var/lib/gridseal/data
    GRIDSEAL_SECRET_FILE: /secret/key
    GRIDSEAL_REGISTRY: registry:7401

x-bridge: &bridge
  <<: *container
  restart: unless-stopped
  depends_on:
    provider: {condition: service_healthy}
  environment:
    GRIDSEAL_DIR: /var/lib/gridseal/data
    GRIDSEAL_MONITOR_LISTEN: 0.0.0.0:9400
  healthcheck: *probe

services:
  # Makes the secrets on the first start, each in a volume of its own. It is root only in order to
  # write into new volumes.
  secrets:
    <<: *container
    build: {context: .., dockerfile: deploy/Dockerfile}
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE]
    command:
      - secrets
      - --owner=65532
      - /secrets/passphrase/key
      - /secrets/registry/key
      - /secrets/provider/key
      - /secrets/aggregator/key
      - /secrets/gateway/key
      - /secrets/admin/key
      - /secrets/flat-1/key
      - /secrets/flat-2/key
      - /secrets/flat-3/key
    volumes:
      - ca-passphrase:/secrets/passphrase
      - registry-secret:/secrets/registry
      - provider-secret:/secrets/provider
      - aggregator-secret:/secrets/aggregator
      - gateway-secret:/secrets/gateway
      - admin-secret:/secrets/admin
      - flat-1-secret:/secrets/flat-1
      - flat-2-secret:/secrets/flat-2
      - flat-3-secret:/secrets/flat-3
      # Unused here, but `down --volumes` spares a volume that only a profile's service mounts.
      - admin:/var/lib/gridseal:ro

  ca:
    <<: *service
    command:
      - serve
      - ca
      - --listen=0.0.0.0:7400
      - --advertise=ca:7400
      - --passphrase-file=/secrets/passphrase/key
      - --registry-secret-file=/secrets/registry/key
    networks: [authority]
    volumes:
      - ca:/var/lib/gridseal
      - ca-passphrase:/secrets/passphrase:ro
      - registry-secret:/secrets/registry:ro

  registry:
    <<: *service
    command:
      - serve
      - registry
      - --listen=0.0.0.0:7401
      - --advertise=${REGISTRY_ADDRESS:-registry:7401}
      - --issuer=ca:7400
      - --members-file=/etc/gridseal/members.toml
    networks: [default, authority]
    ports: ["${BIND_IP:-127.0.0.1}:7401:7401"]
    volumes:
      - registry:/var/lib/gridseal
      - ./members.toml:/etc/gridseal/members.toml:ro
      - registry-secret:/secret:ro
      - provider-secret:/secrets/provider:ro
      - aggregator-secret:/secrets/aggregator:ro
      - gateway-secret:/secrets/gateway:ro
      - admin-secret:/secrets/admin:ro
      - flat-1-secret:/secrets/flat-1:ro
      - flat-2-secret:/secrets/flat-2:ro
      - flat-3-secret:/secrets/flat-3:ro

  gateway:
    <<: *service
    command: [serve, gateway, "--listen=0.0.0.0:7402", "--issuer=registry:7401"]
    ports: ["${BIND_IP:-127.0.0.1}:7402:7402", "${BIND_IP:-127.0.0.1}:7402:7402/udp"]
    volumes: ["gateway:/var/lib/gridseal", "gateway-secret:/secret:ro"]

  aggregator:
    <<: *service
    command: [serve, aggregator, "--listen=0.0.0.0:7403", "--issuer=registry:7401"]
    ports: ["${BIND_IP:-127.0.0.1}:7403:7403", "${BIND_IP:-127.0.0.1}:7403:7403/udp"]
    volumes: ["aggregator:/var/lib/gridseal", "aggregator-secret:/secret:ro"]

  provider:
    <<: *service
    command: [serve, provider, "--listen=0.0.0.0:7404", "--issuer=registry:7401"]
    ports: ["${BIND_IP:-127.0.0.1}:7404:7404"]
    volumes: ["provider:/var/lib/gridseal", "provider-secret:/secret:ro"]

  flat-1:
    <<: *meter
    command: [run, --simulate, --transport=udp]
    volumes: ["flat-1:/var/lib/gridseal", "flat-1-secret:/secret:ro"]

  flat-2:
    <<: *meter
    command: [run, --simulate, --transport=grpc]
    volumes: ["flat-2:/var/lib/gridseal", "flat-2-secret:/secret:ro"]

  flat-3:
    <<: *meter
    command: [run, --simulate, --transport=udp]
    volumes: ["flat-3:/var/lib/gridseal", "flat-3-secret:/secret:ro"]

  # The two bridges, whose settings are in bridges/. docs/bridges.md says how to start them.
  mqtt:
    <<: *bridge
    profiles: [mqtt]
    command: [bridge, mqtt, --config=/etc/gridseal/bridges/mqtt.toml]
    volumes: ["mqtt:/var/lib/gridseal", "./bridges:/etc/gridseal/bridges:ro"]

  webhook:
    <<: *bridge
    profiles: [webhook]
    command: [bridge, webhook, --config=/etc/gridseal/bridges/webhook.toml]
    volumes: ["webhook:/var/lib/gridseal", "./bridges:/etc/gridseal/bridges:ro"]

  # For `docker compose run --rm cli ...`.
  cli:
    <<: *container
    profiles: [tools]
    environment:
      GRIDSEAL_CONTEXT: /var/lib/gridseal/context.toml
    volumes: ["admin:/var/lib/gridseal", "admin-secret:/secret:ro"]

networks:
  default: {}
  # Only the registry reaches the CA.
  authority: {internal: true}

volumes:
  ca: {}
  registry: {}
  provider: {}
  aggregator: {}
  gateway: {}
  admin: {}
  mqtt: {}
  webhook: {}
  flat-1: {}
  flat-2: {}
  flat-3: {}
  ca-passphrase: {}
  registry-secret: {}
  provider-secret: {}
  aggregator-secret: {}
  gateway-secret: {}
  admin-secret: {}
  flat-1-secret: {}
  flat-2-secret: {}
  flat-3-secret: {}
