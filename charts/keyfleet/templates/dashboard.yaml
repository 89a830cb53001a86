{{- if ((.Values.monitoring).dashboard).enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "keyfleet.monitoringMetadata" (list . "dashboard" .Values.monitoring.dashboard.labels) | nindent 2 }}
data:
  keyfleet.json: |
    {{- .Files.Get "monitoring/dashboard.json" | trim | nindent 4 }}
{{- end }}
