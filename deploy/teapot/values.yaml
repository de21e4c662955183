# docs/kubernetes.md explains these. Set `gateway.config` for the gateway alone, or `configuration` for the demo.

# The gateway's origin, as browsers reach it.
publicUrl: http://localhost:8181

# The demo: client, resource-server, none, introspection, internal-token, policy, opa or token-exchange,
# or a pair such as client+policy.
configuration: ""

images:
  # PREFIX/gateway, PREFIX/tea, and so on: deploy/build-images makes them. The default is for images that you load
  # into the nodes yourself, and leads to no public registry.
  prefix: localhost/teapot
  tag: "" # the chart's appVersion
  pullPolicy: IfNotPresent
  pullSecrets: []
  valkey: docker.io/valkey/valkey:9.1.2
  opa: docker.io/openpolicyagent/opa:1.22.4-static
  envoy: docker.io/envoyproxy/envoy:v1.40.2

# A Secret of yours, in place of the one that the chart generates.
existingSecret: ""

# Authorities to trust beside the images' own, in PEM form: --set-file caCertificates=ca.pem
caCertificates: ""

# OpenTelemetry's variables for the gateway and the services, such as OTEL_EXPORTER_OTLP_ENDPOINT.
otel: {}

# The gateway's alerts, as a PrometheusRule. Your Prometheus may pick its rules by their labels.
alerts:
  enabled: false
  labels: {}

gateway:
  config: "" # your gateway.toml: --set-file gateway.config=gateway.toml
  secret: "" # a Secret whose keys become files beside it
  files: {} # more files beside it, which are no secrets: --set-file 'gateway.files.emails\.txt=emails.txt'
  replicas: &replicas 2
  autoscaling: &autoscaling { enabled: false, maxReplicas: 8, cpuPercent: 70 }
  # A process uses one core at most, so a limit on CPU would only add throttling.
  resources: &python
    requests: { cpu: 250m, memory: 128Mi }
    limits: { memory: 512Mi }
  env: {}

# The demo's services. `make generate` keeps a line for each of the kitchen's.
identity: &service
  replicas: *replicas
  autoscaling: *autoscaling
  resources: *python
  env: {}
tea: *service
milk: *service

# OPA and Envoy, in each pod of a service.
sidecars:
  resources:
    requests: { cpu: 100m, memory: 64Mi }
    limits: { memory: 256Mi }

# Without a `url`, the chart runs one server of each kind. With one, `secret` names the Secret that has its passwords.
keycloak:
  publicUrl: http://localhost:8180
  url: ""
  secret: ""
  resources:
    requests: { cpu: 500m, memory: 768Mi }
    limits: { memory: 1536Mi }

postgres:
  storage: 2Gi
  resources: &store
    requests: { cpu: 100m, memory: 128Mi }
    limits: { memory: 1Gi }

valkey:
  enabled: true # a gateway alone that keeps no sessions needs none
  url: ""
  secret: ""
  username: "" # one user for all processes, in place of one each
  storage: 1Gi
  resources: *store

mongodb:
  url: ""
  secret: ""
  username: ""
  storage: 2Gi
  resources: *store

storageClass: "" # the cluster's default

ingress:
  enabled: false
  className: ""
  annotations: {}
  tlsSecret: ""

httpRoute:
  enabled: false
  parentRefs: []

networkPolicy:
  enabled: true
  publicFrom: [] # the peers that may reach the gateway and Keycloak; empty is everybody
  metricsFrom: [] # the peers that may read metrics; empty is nobody

locust:
  workers: 0
  scenario: Steady
  resources:
    requests: { cpu: 500m, memory: 128Mi }
    limits: { memory: 512Mi }
