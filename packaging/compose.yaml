# docker compose -f packaging/compose.yaml up -d
# docker compose -f packaging/compose.yaml exec origin cachedaemon origin invite
services:
  origin:
    build:
      context: ..
      dockerfile: packaging/Containerfile
    restart: unless-stopped
    # Multicast does not leave a container's own network.
    network_mode: host
    environment:
      CACHEDAEMON_URL: https://files.example.org:8443
      CACHEDAEMON_MULTICAST: 239.255.77.1:7700
      CACHEDAEMON_RATE: 50Mbit
    volumes:
      - /srv/files:/catalog:ro
      - state:/state

volumes:
  state:
