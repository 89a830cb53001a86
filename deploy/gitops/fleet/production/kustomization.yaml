apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: shop-production
resources: [../base]
patches:
  - patch: |
      apiVersion: keyfleet.io/v1
      kind: RedisCluster
      metadata: {name: cache}
      spec:
        shards: 6
        resources: {requests: {cpu: 1}, limits: {memory: 4Gi}}
  - patch: |
      apiVersion: keyfleet.io/v1
      kind: RedisSentinel
      metadata: {name: sessions}
      spec:
        resources: {requests: {cpu: 1}, limits: {memory: 2Gi}}
        storage: {size: 10Gi}
  # A file that is removed by mistake takes no data store with it.
  - target: {group: keyfleet.io}
    patch: |
      - op: add
        path: /metadata/annotations
        value:
          kustomize.toolkit.fluxcd.io/prune: disabled
          argocd.argoproj.io/sync-options: Prune=false,Delete=false
