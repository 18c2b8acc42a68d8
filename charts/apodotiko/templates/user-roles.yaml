{{- range $role, $verbs := dict "view" (list "get" "list" "watch") "edit" (list "create" "update" "patch" "delete" "deletecollection") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "apodotiko.name" $ }}-{{ $role }}
  labels:
    {{- include "apodotiko.labels" (list $ "users") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - {apiGroups: [apodotiko.dev], resources: [federatedtrainings, flclients], verbs: {{ toJson $verbs }}}
  {{- if eq $role "view" }}
  # This role may read the pods' logs, which hold the same text.
  - {apiGroups: [logs.apodotiko.dev], resources: [tasklogs], verbs: {{ toJson $verbs }}}
  {{- end }}
{{- end }}
