{{- /* A template, because Helm never upgrades what is in crds/. */}}
{{- if .Values.crds.install }}
{{- $keep := "\nmetadata:\n  annotations:\n    helm.sh/resource-policy: keep\n" }}
{{- range $path, $_ := .Files.Glob "files/*.yaml" }}
---
{{ $.Files.Get $path | replace "\nmetadata:\n" $keep | trim }}
{{- end }}
{{- end }}
