{{- if ((.Values.monitoring).podMonitor).enabled }}
{{- $values := .Values.monitoring.podMonitor }}
{{- $interval := $values.interval | default "30s" }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "keyfleet.monitoringMetadata" (list . "nodes" $values.labels) | nindent 2 }}
spec:
  namespaceSelector:
    {{- with .Values.watchNamespaces }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels: {app.kubernetes.io/managed-by: keyfleet-operator}
    matchExpressions: [{key: keyfleet.io/shard, operator: Exists}]
  podMetricsEndpoints:
    - port: http
      interval: {{ $interval }}
      # The role is no label here, or each failover would start every series anew.
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_keyfleet_io_name], targetLabel: resource}
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_keyfleet_io_shard], targetLabel: shard}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "keyfleet.monitoringMetadata" (list . "operator" $values.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "keyfleet.labels" . | nindent 6 }}
  podMetricsEndpoints:
    - port: http
      interval: {{ $interval }}
      # A series has the namespace of its resource, not the operator's.
      honorLabels: true
{{- end }}
