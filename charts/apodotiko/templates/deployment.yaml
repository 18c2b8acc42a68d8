{{- $keysFolder := (include "apodotiko.store" . | fromJson).keysFolder }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "apodotiko.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "apodotiko.labels" (list . "operator") | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "apodotiko.selector" (list . "operator") | nindent 6 }}
  template:
    metadata:
      labels: {{- include "apodotiko.labels" (list . "operator") | nindent 8 }}
    spec:
      serviceAccountName: {{ include "apodotiko.name" . }}
      enableServiceLinks: false
      priorityClassName: {{ include "apodotiko.priorityClass" . | quote }}
      imagePullSecrets: {{ toJson .Values.images.pullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "apodotiko.selector" (list . "operator") | nindent 14 }}
      containers:
        - name: operator
          image: {{ include "apodotiko.image" (list . "operator") | quote }}
          imagePullPolicy: {{ .Values.images.pullPolicy }}
          command: [python, -m, apodotiko_operator]
          env:
            - name: APODOTIKO_SETTINGS
              value: {{ include "apodotiko.settings" . | quote }}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            {{- if .Values.store.trial.enabled }}
            {{- /* The trial store reads its keys only as it starts, so the operator must not follow a change. */}}
            {{- range list "AWS_ACCESS_KEY_ID" "AWS_SECRET_ACCESS_KEY" }}
            - name: {{ . }}
              valueFrom: {secretKeyRef: {name: {{ include "apodotiko.storeSecret" $ | quote }}, key: {{ . }}}}
            {{- end }}
            {{- end }}
            {{- with .Values.env }}{{ toYaml . | nindent 12 }}{{ end }}
          ports:
            - {name: metrics, containerPort: 8080}
            - {name: desk, containerPort: 10250}
            {{- if (.Values.gateway).url }}
            - {name: gateway, containerPort: 8443}
            {{- end }}
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            initialDelaySeconds: 30
            timeoutSeconds: 10
          resources: {{ toJson .Values.resources }}
          securityContext: {{- include "apodotiko.restricted" . | nindent 12 }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            {{- with $keysFolder }}
            - {name: store, mountPath: {{ . }}, readOnly: true}
            {{- end }}
      volumes:
        - {name: tmp, emptyDir: {}}
        {{- if $keysFolder }}
        - {name: store, secret: {secretName: {{ quote .Values.store.secretName }}}}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "apodotiko.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "apodotiko.labels" (list . "operator") | nindent 4 }}
spec:
  selector: {{- include "apodotiko.selector" (list . "operator") | nindent 4 }}
  ports:
    - {name: metrics, port: 8080, targetPort: metrics}
    - {name: desk, port: 10250, targetPort: desk}
