apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "keyfleet.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "keyfleet.labels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keyfleet.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "keyfleet.name" . }}
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ print .Values.image.repository ":" .Values.image.tag | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy | quote }}
          args:
            - run
            - {{ print "--node-image=" .Values.nodeImage.repository ":" .Values.nodeImage.tag | quote }}
            - {{ print "--mover-image=" .Values.image.repository ":" .Values.image.tag | quote }}
            - {{ print "--log-level=" .Values.logLevel | quote }}
            {{- range .Values.watchNamespaces }}
            - {{ print "--watch-namespace=" . | quote }}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
