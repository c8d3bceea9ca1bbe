# Two replicas of the control plane on PostgreSQL, behind a proxy that ends TLS.
# docs/control-plane.md says how to start it.
name: keyturn

x-replica: &replica
  image: ${KEYTURN_IMAGE:?name the image of the agent, which also runs the control plane}
  command: [server, run]
  environment:
    KEYTURN_SERVER_LISTEN: 0.0.0.0:8080
    KEYTURN_METRICS_LISTEN: 0.0.0.0:9465
    KEYTURN_PUBLIC_URL: https://${KEYTURN_HOST:?name the host that customers will reach}
    KEYTURN_TRUSTED_PROXIES: 172.29.80.0/24
    KEYTURN_DATABASE: postgresql://keyturn:${POSTGRES_PASSWORD:?choose one, in hex}@postgres/keyturn
    # Replicas on several hosts need s3://BUCKET/PREFIX here.
    KEYTURN_BLOBS: /var/lib/keyturn/blobs
  volumes: [blobs:/var/lib/keyturn]
  networks: [front, back]
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Each install holds a connection open.
  ulimits: {nofile: 65536}
  stop_grace_period: 15s
  restart: unless-stopped
  depends_on:
    postgres: {condition: service_healthy}

services:
  server-1: *replica
  server-2: *replica

  proxy:
    image: caddy:2
    environment:
      KEYTURN_HOST: ${KEYTURN_HOST}
    ports: ["80:80", "443:443"]
    volumes: [./Caddyfile:/etc/caddy/Caddyfile:ro, certificates:/data]
    networks: [front]
    restart: unless-stopped

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: keyturn
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: [database:/var/lib/postgresql/data]
    networks: [back]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, keyturn]
      interval: 2s
      retries: 30
    restart: unless-stopped

networks:
  front:
    ipam:
      config: [{subnet: 172.29.80.0/24}]
  back:
    internal: true

volumes:
  blobs:
  certificates:
  database:
