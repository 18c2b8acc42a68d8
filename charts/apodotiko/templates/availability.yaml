{{- $name := include "apodotiko.name" . }}
{{- $labels := include "apodotiko.labels" (list . "operator") }}
{{- if not .Values.priorityClassName }}
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
value: 1000
description: Lets Apodotiko's operator start on a cluster that its own clients have filled.
{{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  # Not minAvailable, with which a single replica would block every drain.
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "apodotiko.selector" (list . "operator") | nindent 6 }}
