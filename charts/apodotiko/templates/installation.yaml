{{- /* What the apodotiko command needs of the operator's namespace, for users who have no other right there. */}}
{{- $name := include "apodotiko.name" . }}
{{- $labels := include "apodotiko.labels" (list . "users") }}
{{- $subjects := list }}
{{- range .Values.userGroups | default (list "system:authenticated") }}
{{- $subjects = append $subjects (dict "apiGroup" "rbac.authorization.k8s.io" "kind" "Group" "name" .) }}
{{- end }}
{{- $trial := .Values.store.trial.enabled }}
{{- $installation := dict
  "namespace" .Release.Namespace
  "name" $name
  "store" (include "apodotiko.store" . | fromJson)
  "storeSecretName" (include "apodotiko.storeSecret" .)
  "hasTrialStore" $trial }}
# Its name is fixed and it has no namespace, so the command finds it without knowing where the chart is installed.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: apodotiko-installation
  labels: {{- $labels | nindent 4 }}
  annotations:
    apodotiko.dev/installation: {{ toJson $installation | quote }}
rules:
  - {apiGroups: [rbac.authorization.k8s.io], resources: [clusterroles], resourceNames: [apodotiko-installation], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: apodotiko-installation
  labels: {{- $labels | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: apodotiko-installation}
subjects: {{ toJson $subjects }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-users
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ $name }}], verbs: [get]}
  - {apiGroups: [""], resources: [services/proxy], resourceNames: ["{{ $name }}:desk"], verbs: [create]}
  {{- if $trial }}
  # The one port that checks signatures. A port-forward would reach the store's other ports too.
  - {apiGroups: [""], resources: [services/proxy], resourceNames: ["{{ $name }}-store:s3"], verbs: [get]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-users
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-users}
subjects: {{ toJson $subjects }}
