# Replace the URL with that of your copy of this repository, and the images with yours.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: keyfleet, namespace: argocd}
spec:
  project: default
  source:
    repoURL: https://git.example.com/you/keyfleet.git
    targetRevision: main
    path: charts/keyfleet
    helm:
      valuesObject:
        image: {repository: registry.example.com/you/keyfleet-operator, tag: "1"}
        nodeImage: {repository: registry.example.com/you/keyfleet-node, tag: "1"}
  destination: {server: https://kubernetes.default.svc, namespace: keyfleet-system}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true, ServerSideApply=true]
---
apiVersion: argoproj.io/v1alpha1
kind: ApplicationSet
metadata: {name: shop, namespace: argocd}
spec:
  goTemplate: true
  generators:
    - list:
        elements: [{environment: dev}, {environment: staging}, {environment: production}]
  template:
    metadata: {name: "shop-{{.environment}}"}
    spec:
      project: default
      source:
        repoURL: https://git.example.com/you/keyfleet.git
        targetRevision: main
        path: "deploy/gitops/fleet/{{.environment}}"
      destination: {server: https://kubernetes.default.svc}
      syncPolicy:
        automated: {prune: true, selfHeal: true}
        syncOptions: [ServerSideApply=true]
        # Until the operator's CRDs exist.
        retry: {limit: 10}
