# Two replicas for each shard, never two copies on one host, and a password of your own:
#   kubectl create secret generic orders-password --from-file=password=FILE
apiVersion: keyfleet.io/v1
kind: RedisCluster
metadata:
  name: orders
spec:
  shards: 3
  replicas: 2
  resources:
    requests: {cpu: 1}
    limits: {memory: 4Gi}
  storage:
    size: 10Gi
  config:
    maxmemory: 3gb
    appendfsync: always
  auth:
    secretName: orders-password
  podTemplate:
    metadata:
      labels: {team: checkout}
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {keyfleet.io/name: orders}
              matchLabelKeys: [keyfleet.io/shard]
