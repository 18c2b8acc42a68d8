images:
  # -- Holds the image operator, which has the helper's command too.
  repository: dev.local/apodotiko
  # -- Default: the chart's appVersion.
  tag: ""
  # -- The pull policy.
  pullPolicy: IfNotPresent
  # -- Such as [{name: registry}].
  pullSecrets: []

# -- Each client's name, and its key as `apodotiko site key` prints it.
roster: {}
# -- Required: a Secret with tls.crt and tls.key.
tlsSecretName: ""

service:
  # -- ClusterIP, NodePort or LoadBalancer.
  type: ClusterIP
  # -- The Service's port.
  port: 8080
  # -- Such as those of a cloud's load balancer.
  annotations: {}

storage:
  # -- The volume for the key and the spent seeds, which outlives the release.
  size: 1Gi
  # -- Empty means the cluster's default.
  storageClassName: ""

# -- The helper's requests and limits.
resources:
  requests: {cpu: 100m, memory: 128Mi}
  limits: {memory: 256Mi}
