{{- /* A template, because Helm never upgrades what is in crds/. */}}
{{- if .Values.crds.install }}
{{- $keep := "\nmetadata:\n  annotations:\n    helm.sh/resource-policy: keep\n" }}
{{ .Files.Get "files/redisclusters.yaml" | replace "\nmetadata:\n" $keep | trim }}
{{- end }}
