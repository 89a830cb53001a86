# Three shards with a replica each, from the node image alone:
#
#   make images && docker compose -f deploy/compose.yaml up -d
#   redis-cli -c -p 7001
#
# It is for development: no password, and only on 127.0.0.1. Clients must reach the addresses to which
# nodes redirect them, hence the host's network. Docker Desktop has a setting that allows it.
name: keyfleet

x-node: &node
  image: ${KEYFLEET_NODE_IMAGE:-localhost/keyfleet-node:dev}
  network_mode: host
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  entrypoint: >-
    /usr/local/bin/keyfleet-node --bind 127.0.0.1 --appendonly yes --cluster-enabled yes --cluster-node-timeout 5000
    --safe-restart yes --fast-failover yes --shutdown-handover yes --repl-diskless-sync-delay 0

services:
  node-1: {<<: *node, command: --port 7001, volumes: ["node-1:/data"]}
  node-2: {<<: *node, command: --port 7002, volumes: ["node-2:/data"]}
  node-3: {<<: *node, command: --port 7003, volumes: ["node-3:/data"]}
  node-4: {<<: *node, command: --port 7004, volumes: ["node-4:/data"]}
  node-5: {<<: *node, command: --port 7005, volumes: ["node-5:/data"]}
  node-6: {<<: *node, command: --port 7006, volumes: ["node-6:/data"]}

  # It joins the nodes, unless they are joined already, and exits.
  create:
    <<: *node
    restart: "no"
    depends_on: [node-1, node-2, node-3, node-4, node-5, node-6]
    entrypoint: /usr/local/bin/keyfleet-node create-cluster --replicas 1
    command: 127.0.0.1:7001 127.0.0.1:7002 127.0.0.1:7003 127.0.0.1:7004 127.0.0.1:7005 127.0.0.1:7006

volumes: {node-1: {}, node-2: {}, node-3: {}, node-4: {}, node-5: {}, node-6: {}}
