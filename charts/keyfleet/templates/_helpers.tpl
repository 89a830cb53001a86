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
