# As few pods as will do.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: shop-dev
resources: [../base]
patches:
  - patch: |
      apiVersion: keyfleet.io/v1
      kind: RedisCluster
      metadata: {name: cache}
      spec: {shards: 1, replicas: 0}
  - patch: |
      apiVersion: keyfleet.io/v1
      kind: RedisSentinel
      metadata: {name: sessions}
      spec: {replicas: 1, sentinel: {count: 1}}
