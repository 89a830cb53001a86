# Three shards with a replica each. The password is generated in the Secret cache-auth.
apiVersion: keyfleet.io/v1
kind: RedisCluster
metadata:
  name: cache
spec:
  shards: 3
  replicas: 1
  storage:
    size: 1Gi
