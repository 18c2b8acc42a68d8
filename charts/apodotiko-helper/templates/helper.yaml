{{- $selector := dict "app.kubernetes.io/name" "apodotiko-helper" "app.kubernetes.io/instance" .Release.Name }}
{{- $labels := merge (dict "app.kubernetes.io/version" .Chart.AppVersion "app.kubernetes.io/managed-by" .Release.Service) $selector }}
{{- $metadata := dict "name" .Release.Name "namespace" .Release.Namespace "labels" $labels }}
{{- $roster := "" }}
{{- range $name, $key := .Values.roster }}
{{- $roster = printf "%s%s %s\n" $roster $key $name }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata: {{ toJson $metadata }}
data:
  roster.txt: {{ toJson $roster }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{ merge (dict "annotations" (dict "helm.sh/resource-policy" "keep")) $metadata | toJson }}
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: {{ quote .Values.storage.size }}}}
  {{- with .Values.storage.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{ toJson $metadata }}
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels: {{ toJson $selector }}
  template:
    metadata:
      labels: {{ toJson $labels }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      imagePullSecrets: {{ toJson .Values.images.pullSecrets }}
      securityContext: {runAsUser: 65532, runAsGroup: 65532, fsGroup: 65532}
      containers:
        - name: helper
          image: {{ printf "%s/operator:%s" .Values.images.repository (.Values.images.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.images.pullPolicy }}
          command:
            - apodotiko
            - helper
            - serve
            - --roster=/roster/roster.txt
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
          env:
            - {name: APODOTIKO_HELPER_FOLDER, value: /data}
          ports:
            - {name: helper, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /healthz, port: helper, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{ toJson .Values.resources }}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: roster, mountPath: /roster, readOnly: true}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: {{ quote .Release.Name }}}}
        - {name: roster, configMap: {name: {{ quote .Release.Name }}}}
        - {name: tls, secret: {secretName: {{ required "tlsSecretName: is required; the helper speaks only TLS" .Values.tlsSecretName | quote }}}}
---
apiVersion: v1
kind: Service
metadata: {{ merge (dict "annotations" .Values.service.annotations) $metadata | toJson }}
spec:
  type: {{ .Values.service.type }}
  selector: {{ toJson $selector }}
  ports:
    - {name: helper, port: {{ .Values.service.port }}, targetPort: helper}
