apiVersion: keyfleet.io/v1
kind: RedisCluster
metadata:
  name: cache
spec:
  shards: 3
  replicas: 1
  resources:
    limits: {memory: 512Mi}
  config:
    maxmemory-policy: allkeys-lru
