{{- define "keyfleet.name" -}}
{{ .Release.Name }}-operator
{{- end }}

{{- define "keyfleet.labels" -}}
app.kubernetes.io/name: keyfleet-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "keyfleet.metadata" -}}
name: {{ include "keyfleet.name" . }}
labels:
  {{- include "keyfleet.labels" . | nindent 2 }}
{{- end }}

{{- define "keyfleet.subjects" -}}
- kind: ServiceAccount
  name: {{ include "keyfleet.name" . }}
  namespace: {{ .Release.Namespace | quote }}
{{- end }}

{{- /* Takes a list: the root, the end of a name, and further labels. */}}
{{- define "keyfleet.monitoringMetadata" -}}
{{- $root := index . 0 -}}
name: {{ $root.Release.Name }}-{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- merge dict (index . 2 | default dict) (include "keyfleet.labels" $root | fromYaml) | toYaml | nindent 2 }}
{{- end }}
