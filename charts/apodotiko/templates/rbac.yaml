{{- $name := include "apodotiko.name" . }}
{{- $labels := include "apodotiko.labels" (list . "operator") }}
{{- $subjects := list (dict "kind" "ServiceAccount" "name" $name "namespace" .Release.Namespace) | toJson }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
  annotations: {{ toJson .Values.serviceAccount.annotations }}
{{- range $namespace := .Values.namespaces | default (list "") }}
{{- $kind := ternary "Role" "ClusterRole" (ne $namespace "") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $name }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- $labels | nindent 4 }}
rules:
  - {apiGroups: [apodotiko.dev], resources: [federatedtrainings], verbs: [get, list, watch, patch, delete]}
  - {apiGroups: [apodotiko.dev], resources: [flclients], verbs: [list, watch, create, patch, delete]}
  - {apiGroups: [apodotiko.dev], resources: [federatedtrainings/status, flclients/status], verbs: [patch]}
  # Some clusters ask for this before they accept an owner reference that blocks deletion.
  - {apiGroups: [apodotiko.dev], resources: [federatedtrainings/finalizers, flclients/finalizers], verbs: [update]}
  - {apiGroups: [logs.apodotiko.dev], resources: [tasklogs], verbs: [get, create, patch]}
  - {apiGroups: [serving.knative.dev], resources: [services], verbs: [get, list, watch, create, delete, deletecollection]}
  - {apiGroups: [batch], resources: [jobs], verbs: [get, list, watch, create, patch, delete]}
  # Some clusters ask for delete before they let a fold's Secret pass to its Job.
  - {apiGroups: [""], resources: [secrets], verbs: [get, create, patch, delete]}
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch, create, delete, deletecollection]}
  - {apiGroups: [""], resources: [events], verbs: [list, create]}
  {{- if not $namespace }}
  # To tell whether stopping a pod would make room for another.
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- $labels | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects: {{ $subjects }}
{{- end }}
---
# The operator notices when Knative is installed after it.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-discovery
  labels: {{- $labels | nindent 4 }}
rules:
  - {apiGroups: [apiextensions.k8s.io], resources: [customresourcedefinitions], verbs: [list, watch]}
  {{- if .Values.namespaces }}
  # kopf looks the named namespaces up before it watches them, and retries a refusal for a minute at every start.
  - {apiGroups: [""], resources: [namespaces], verbs: [list, watch]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}-discovery
  labels: {{- $labels | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}-discovery}
subjects: {{ $subjects }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-lease
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ $name }}], verbs: [get, update, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-lease
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-lease}
subjects: {{ $subjects }}
