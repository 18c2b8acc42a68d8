{{- if .Values.store.trial.enabled }}
{{- $name := printf "%s-store" (include "apodotiko.name" .) }}
{{- $labels := include "apodotiko.labels" (list . "store") }}
{{- if eq (.Values.store.trial.secretName | default "") $name }}
{{- fail (printf "store.trial.secretName: %s is the name of the chart's own Secret; give yours another" $name) }}
{{- end }}
{{- if not .Values.store.trial.secretName }}
{{- $existing := lookup "v1" "Secret" .Release.Namespace $name }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
{{- /* An older release's Secret stays mutable, since a rollback could not undo this. */}}
{{- if or (not $existing) $existing.immutable }}
# `helm template` cannot see the cluster and draws new keys each time, which must not replace a running store's.
# With Argo CD, set store.trial.secretName.
immutable: true
{{- end }}
data:
  {{- range list "AWS_ACCESS_KEY_ID" "AWS_SECRET_ACCESS_KEY" }}
  {{ . }}: {{ get ($existing.data | default dict) . | default (randAlphaNum 32 | b64enc) }}
  {{- end }}
{{- end }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
  annotations: {helm.sh/resource-policy: keep}
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: {{ .Values.store.trial.size }}}}
  {{- with .Values.store.trial.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "apodotiko.selector" (list . "store") | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      priorityClassName: {{ include "apodotiko.priorityClass" . | quote }}
      imagePullSecrets: {{ toJson .Values.images.pullSecrets }}
      securityContext: {runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000}
      containers:
        - name: store
          image: {{ .Values.store.trial.image | quote }}
          # Only S3 asks for credentials, so all else listens on loopback.
          command:
            - weed
            - server
            - -dir=/data
            - -ip=127.0.0.1
            - -ip.bind=127.0.0.1
            - -master.telemetry=false
            - -master.volumeSizeLimitMB=256
            - -volume.max=0
            - -volume.preStopSeconds=0
            - -s3
            - -s3.ip.bind=$(POD_IP)
            - -s3.port.iceberg=0
            - -s3.port.lance=0
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          envFrom:
            - secretRef: {name: {{ include "apodotiko.storeSecret" . | quote }}}
          ports:
            - {name: s3, containerPort: 8333}
          readinessProbe:
            httpGet: {path: /healthz, port: s3}
            periodSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext: {{- include "apodotiko.restricted" . | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: {{ $name }}}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
spec:
  selector: {{- include "apodotiko.selector" (list . "store") | nindent 4 }}
  ports:
    - {name: s3, port: 8333, targetPort: s3}
{{- end }}
