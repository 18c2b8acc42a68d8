images:
  # -- Holds the images operator, client and aggregator. The default is what `make images` builds.
  repository: dev.local/apodotiko
  # -- Default: the chart's appVersion.
  tag: ""
  # -- The operator's pull policy.
  pullPolicy: IfNotPresent
  # -- Such as [{name: registry}]. Each must exist in the operator's namespace and in every training's.
  pullSecrets: []

# -- Where clients run: knative, pods, or auto for Knative if it is installed and else plain Pods.
runtime: auto
# -- One replica leads; a second takes over within about 20 seconds.
replicas: 1
# -- The namespaces to serve. Empty means all.
namespaces: []
# -- The groups that may see whether the operator runs, and ask it for their own namespaces' models.
userGroups: ["system:authenticated"]
# -- Hosts that a training may name for a remote client, a store or a starting model: host, host:port or *.domain.
allowedHosts: []
# -- Volume types that plain Pods may use beyond the restricted Pod Security Standard's, such as hostPath or nfs.
allowedVolumeTypes: []
# -- How many clients of one namespace may start a new pod or Knative Service at once.
maxStartingClients: 10
# -- How many clients one namespace's active trainings may have together. A training past that is refused until there is room.
maxClientsPerNamespace: 10000
# -- How many trainings of one namespace may be active at once. Suspended and ended ones do not count.
maxTrainingsPerNamespace: 50
# -- text or json, for the operator and the clients.
logFormat: text

store:
  # -- s3://bucket or s3://bucket/prefix.
  url: ""
  # -- The S3 server. Empty means AWS.
  endpoint: ""
  # -- The server as clients and aggregators reach it, if that differs. Presigned URLs name this one.
  publicEndpoint: ""
  # -- The bucket's region.
  region: us-east-1
  # -- A Secret with AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and optionally AWS_SESSION_TOKEN and ca.crt. Empty uses the pod's identity.
  secretName: ""
  # -- How long a presigned URL lasts. A running fit gets fresh ones.
  urlLifetimeSeconds: 3600
  trial:
    # -- Starts a single-node SeaweedFS and uses it, in place of the values above. It has no TLS and no replicas.
    enabled: false
    # -- Your own Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, as Argo CD needs. Empty generates one.
    secretName: ""
    # -- Its image.
    image: chrislusf/seaweedfs:4.48
    # -- The size of its volume, which outlives the release.
    size: 10Gi
    # -- Empty means the cluster's default.
    storageClassName: ""

gateway:
  # -- Where sites dial, as https://host or https://host:port. Empty means no gateway.
  url: ""
  # -- A Secret with tls.crt, tls.key and optionally ca.crt. Empty lets the operator make one.
  tlsSecretName: ""
  service:
    # -- ClusterIP, NodePort or LoadBalancer.
    type: ClusterIP
    # -- The Service's port.
    port: 443
    # -- For the type NodePort. 0 lets Kubernetes choose.
    nodePort: 0
    # -- Such as those of a cloud's load balancer.
    annotations: {}
  ingress:
    # -- Creates an Ingress for the host of gateway.url.
    enabled: false
    # -- Empty means the cluster's default.
    className: ""
    # -- Such as those that make your controller speak HTTPS to the Service.
    annotations: {}

# -- The operator's requests and limits.
resources:
  requests: {cpu: 200m, memory: 256Mi}
  limits: {memory: 768Mi}
# -- For the operator and the trial store. Empty creates a class of priority 1000, above the clients' usual 0.
priorityClassName: ""
# -- For the operator's pods.
nodeSelector: {}
# -- For the operator's pods.
tolerations: []
# -- More variables for the operator, such as HTTPS_PROXY.
env: []
serviceAccount:
  # -- Such as a cloud's workload identity.
  annotations: {}

networkPolicy:
  # -- Lets in only scrapes of the operator, requests for models and calls of its gateway, and only S3 calls to the trial store.
  enabled: true
  # -- NetworkPolicy peers that may scrape. Empty means any.
  metricsFrom: []
  # -- NetworkPolicy peers that may reach the gateway, such as the Ingress controller. Empty means any.
  gatewayFrom: []
  # -- NetworkPolicy egress rules for the operator. Empty leaves its egress open.
  egress: []

metrics:
  # -- Adds three series for every client.
  perClient: false
  # -- Creates a ServiceMonitor. Needs the Prometheus operator.
  serviceMonitor: false
  # -- Creates a PrometheusRule. Needs the Prometheus operator.
  alerts: false
  # -- Creates a ConfigMap that Grafana's sidecar loads.
  dashboards: false
  # -- Labels by which your Prometheus finds the ServiceMonitor and the rules.
  labels: {}
