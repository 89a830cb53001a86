# For a Prometheus without the Prometheus Operator. It gives series the labels that the chart's PodMonitors do.
# Copy charts/keyfleet/monitoring/alerts.yaml beside it. Prometheus must be allowed to list and watch pods.
rule_files: [alerts.yaml]

scrape_configs:
  - job_name: keyfleet-nodes
    kubernetes_sd_configs:
      - role: pod
        selectors: [{role: pod, label: "app.kubernetes.io/managed-by=keyfleet-operator,keyfleet.io/shard"}]
    relabel_configs:
      - {action: keep, source_labels: [__meta_kubernetes_pod_container_port_name], regex: http}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
      - {source_labels: [__meta_kubernetes_pod_label_keyfleet_io_name], target_label: resource}
      - {source_labels: [__meta_kubernetes_pod_label_keyfleet_io_shard], target_label: shard}

  - job_name: keyfleet-operator
    # A series has the namespace of its resource, not the operator's.
    honor_labels: true
    kubernetes_sd_configs:
      - role: pod
        selectors: [{role: pod, label: "app.kubernetes.io/name=keyfleet-operator"}]
    relabel_configs:
      - {action: keep, source_labels: [__meta_kubernetes_pod_container_port_name], regex: http}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
