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
  # Install and upgrade the CRD with the chart. Uninstalling keeps it, and so every cluster.
  install: true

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
