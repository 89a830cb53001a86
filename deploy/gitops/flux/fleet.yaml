# With `wait`, an environment is ready only once its data stores are, and the next one depends on that.
# The first is retried until the operator's CRDs exist.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: shop-dev, namespace: flux-system}
spec:
  sourceRef: {kind: GitRepository, name: keyfleet}
  path: deploy/gitops/fleet/dev
  retryInterval: 30s
  interval: 10m
  prune: true
  wait: true
  timeout: 30m
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: shop-staging, namespace: flux-system}
spec:
  sourceRef: {kind: GitRepository, name: keyfleet}
  path: deploy/gitops/fleet/staging
  dependsOn: [{name: shop-dev}]
  interval: 10m
  prune: true
  wait: true
  timeout: 30m
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: shop-production, namespace: flux-system}
spec:
  sourceRef: {kind: GitRepository, name: keyfleet}
  path: deploy/gitops/fleet/production
  dependsOn: [{name: shop-staging}]
  interval: 10m
  prune: true
  wait: true
  timeout: 30m
