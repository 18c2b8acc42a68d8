{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "apodotiko.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "apodotiko.labels" (list . "operator") | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "apodotiko.selector" (list . "operator") | nindent 6 }}
  policyTypes: [Ingress{{ if .Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: metrics, protocol: TCP}]
      {{- with .Values.networkPolicy.metricsFrom }}
      from: {{ toJson . }}
      {{- end }}
    # The API server calls here, and no selector can name it. A call carries nothing but the name of a Secret.
    - ports: [{port: desk, protocol: TCP}]
    {{- if (.Values.gateway).url }}
    - ports: [{port: gateway, protocol: TCP}]
      {{- with .Values.networkPolicy.gatewayFrom }}
      from: {{ toJson . }}
      {{- end }}
    {{- end }}
  {{- with .Values.networkPolicy.egress }}
  egress: {{ toJson . }}
  {{- end }}
{{- if .Values.store.trial.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "apodotiko.name" . }}-store
  namespace: {{ .Release.Namespace }}
  labels: {{- include "apodotiko.labels" (list . "store") | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "apodotiko.selector" (list . "store") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: s3, protocol: TCP}]
{{- end }}
{{- end }}
