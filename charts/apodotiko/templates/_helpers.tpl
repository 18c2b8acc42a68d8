{{- define "apodotiko.name" -}}
{{- ternary .Release.Name (printf "%s-apodotiko" .Release.Name) (contains "apodotiko" .Release.Name) | trunc 50 | trimSuffix "-" -}}
{{- end }}

{{/* Takes the root context and a component's name. */}}
{{- define "apodotiko.selector" -}}
app.kubernetes.io/name: apodotiko
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "apodotiko.labels" -}}
{{ include "apodotiko.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{- define "apodotiko.image" -}}
{{- $root := first . -}}
{{ $root.Values.images.repository }}/{{ last . }}:{{ $root.Values.images.tag | default $root.Chart.AppVersion }}
{{- end }}

{{- define "apodotiko.storeSecret" -}}
{{- $trial := .Values.store.trial.secretName | default (printf "%s-store" (include "apodotiko.name" .)) -}}
{{ ternary $trial .Values.store.secretName .Values.store.trial.enabled }}
{{- end }}

{{- define "apodotiko.priorityClass" -}}
{{ .Values.priorityClassName | default (include "apodotiko.name" .) }}
{{- end }}

{{- define "apodotiko.store" -}}
{{- $store := omit .Values.store "secretName" "trial" -}}
{{- if .Values.store.trial.enabled -}}
{{- if .Values.store.url }}{{ fail "store.url: set it or store.trial.enabled, not both" }}{{ end -}}
{{- $_ := set $store "url" "s3://apodotiko" -}}
{{- $_ := set $store "endpoint" (printf "http://%s-store.%s.svc:8333" (include "apodotiko.name" .) .Release.Namespace) -}}
{{- $_ := set $store "createBucket" true -}}
{{- else if .Values.store.secretName -}}
{{- $_ := set $store "keysFolder" "/etc/apodotiko/store" -}}
{{- end -}}
{{- toJson $store -}}
{{- end }}

{{- define "apodotiko.settings" -}}
{{- $gateway := dict -}}
{{- if (.Values.gateway).url -}}
{{- $name := include "apodotiko.name" . -}}
{{- $own := .Values.gateway.tlsSecretName -}}
{{- $secret := $own | default (printf "%s-gateway" $name) -}}
{{- $gateway = dict "gateway" (dict "url" .Values.gateway.url "name" $name "secretName" $secret "makesSecret" (not $own)) -}}
{{- end -}}
{{- dict
  "clientImage" (include "apodotiko.image" (list . "client"))
  "aggregatorImage" (include "apodotiko.image" (list . "aggregator"))
  "imagePullSecrets" .Values.images.pullSecrets
  "namespaces" .Values.namespaces
  "store" (include "apodotiko.store" . | fromJson)
  "runtime" (.Values.runtime | default "auto")
  "allowedVolumeTypes" (.Values.allowedVolumeTypes | default list)
  "allowedHosts" .Values.allowedHosts
  "maxStartingClients" .Values.maxStartingClients
  "maxClientsPerNamespace" (.Values.maxClientsPerNamespace | default 10000)
  "maxTrainingsPerNamespace" (.Values.maxTrainingsPerNamespace | default 50)
  "perClientMetrics" .Values.metrics.perClient
  "logFormat" .Values.logFormat
  "lease" (include "apodotiko.name" .)
  | merge $gateway | toJson -}}
{{- end }}

{{- define "apodotiko.restricted" -}}
runAsNonRoot: true
readOnlyRootFilesystem: true
allowPrivilegeEscalation: false
capabilities: {drop: [ALL]}
seccompProfile: {type: RuntimeDefault}
{{- end }}
