# Replace the URL with that of your copy of this repository, and the images with yours.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata: {name: keyfleet, namespace: flux-system}
spec:
  url: https://git.example.com/you/keyfleet.git
  ref: {branch: main}
  interval: 1m
---
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata: {name: keyfleet, namespace: flux-system}
spec:
  releaseName: keyfleet
  targetNamespace: keyfleet-system
  install: {createNamespace: true}
  interval: 10m
  chart:
    spec:
      chart: charts/keyfleet
      sourceRef: {kind: GitRepository, name: keyfleet}
      reconcileStrategy: Revision
  values:
    image: {repository: registry.example.com/you/keyfleet-operator, tag: "1"}
    nodeImage: {repository: registry.example.com/you/keyfleet-node, tag: "1"}
