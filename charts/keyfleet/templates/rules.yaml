{{- if ((.Values.monitoring).rules).enabled }}
{{- $values := .Values.monitoring.rules }}
{{- $maxAge := printf "%d * 3600" ($values.backupMaxAgeHours | default 26 | int) }}
{{- $group := (.Files.Get "monitoring/alerts.yaml" | replace "26 * 3600" $maxAge | fromYaml).groups | first }}
{{- $kept := list }}
{{- $disabled := $values.disabled | default list }}
{{- range $group.rules }}
{{- if has .alert $disabled }}
{{- $disabled = without $disabled .alert }}
{{- else }}
{{- $kept = append $kept . }}
{{- end }}
{{- end }}
{{- with $disabled }}
{{- fail (print "monitoring.rules.disabled: there is no alert " (first .) "; docs/monitoring.md lists them") }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "keyfleet.monitoringMetadata" (list . "alerts" $values.labels) | nindent 2 }}
spec:
  groups:
    {{- set $group "rules" $kept | list | toYaml | nindent 4 }}
{{- end }}
