# The operator's image. `make images` builds both defaults.
image:
  repository: localhost/keyfleet-operator
  tag: dev
  pullPolicy: IfNotPresent

# The image of nodes whose resource names none. Changing it rolls them.
nodeImage:
  repository: localhost/keyfleet-node
  tag: dev

crds:
  # Install and upgrade the CRDs with the chart. Uninstalling keeps them, and so every cluster.
  install: true

# The namespaces to manage, which must exist. The operator then has no rights in any other. Empty means all.
watchNamespaces: []

# One replica leads, and the others wait for its lease.
replicas: 1

# error, warn, info or debug
logLevel: info

resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}

# These apply to the operator's pods. A resource's `podTemplate` does the same for its nodes.
imagePullSecrets: []
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

# See docs/monitoring.md. The first two need the Prometheus Operator's CRDs, and `labels` are for its selectors.
monitoring:
  podMonitor:
    enabled: false
    labels: {}
    interval: 30s
  rules:
    enabled: false
    labels: {}
    # The names of alerts to leave out.
    disabled: []
    # Raise it for backups that are not daily.
    backupMaxAgeHours: 26
  # A ConfigMap, with the label that Grafana's sidecar looks for.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
