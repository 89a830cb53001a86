# A cache with no volumes that evicts old keys when it is full.
apiVersion: keyfleet.io/v1
kind: RedisCluster
metadata:
  name: pages
spec:
  resources:
    requests: {cpu: 100m}
    limits: {memory: 512Mi}
  config:
    maxmemory: 384mb
    maxmemory-policy: allkeys-lru
