# List this folder under `components` in the Kustomization that installs Argo CD.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configMapGenerator:
  - name: argocd-cm
    behavior: merge
    options: {disableNameSuffixHash: true}
    files:
      - resource.customizations.health.keyfleet.io_RedisCluster=health.lua
      - resource.customizations.health.keyfleet.io_RedisSentinel=health.lua
      - resource.customizations.health.keyfleet.io_RedisBackup=health.lua
