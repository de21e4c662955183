{{/*
What `opa` adds to a service's pod. Takes `list $ SERVICE GATE`. OPA and Envoy are init containers that keep running,
so they stop only after the service has finished its requests. OPA listens on the pod's loopback.
*/}}
{{- define "teapot.sidecars" -}}
{{- $ := first . }}
{{- $resources := $.Values.sidecars.resources -}}
- name: sidecar-files
  {{- include "teapot.container" (list $ (index . 1) $resources) | nindent 2 }}
  command:
    - sh
    - -ec
    - |
      cp -f /secrets/opa /sidecars/secret # Envoy reads it, and gets none of the service's other secrets
      cat /etc/ssl/certs/ca-certificates.crt {{ if $.Values.caCertificates }}/secrets/teapot-ca.pem {{ end }}> /sidecars/ca.pem
      write="python -m teapot_service.access.opa.sidecars"
      $write opa --secret-file /secrets/opa --out /sidecars/authz.rego
      $write envoy --secret-file /sidecars/secret --out /sidecars/envoy.json --guarded --gate {{ last . }} \
        --listen 0.0.0.0:8080 --service 127.0.0.1:8081 --opa 127.0.0.1:8181 \
        --keys-url "$KEYS_URL" --keys-ca-file /sidecars/ca.pem
  {{- $keys := printf "%s/realms/teapot/protocol/openid-connect/certs" (include "teapot.keycloakUrl" $) }}
  {{- include "teapot.env" (dict "KEYS_URL" $keys) | nindent 2 }}
  volumeMounts:
    {{- include "teapot.mounts" . | nindent 4 }}
    - { name: sidecars, mountPath: /sidecars }
- name: opa
  {{- include "teapot.container" (list $ "opa" $resources) | nindent 2 }}
  restartPolicy: Always
  command: [/opa, run, --server, --skip-version-check, --log-level=error, "--addr=127.0.0.1:8181"]
  args: ["--diagnostic-addr=0.0.0.0:8282", --authentication=token, --authorization=basic, /sidecars/authz.rego]
  startupProbe: { httpGet: { port: 8282, path: /health }, periodSeconds: 1, failureThreshold: 60 }
  livenessProbe: { httpGet: { port: 8282, path: /health }, timeoutSeconds: 5 }
  volumeMounts: [{ name: sidecars, mountPath: /sidecars, readOnly: true }]
- name: envoy
  {{- include "teapot.container" (list $ "envoy" $resources) | nindent 2 }}
  restartPolicy: Always
  command: [envoy, --concurrency, "1", --disable-hot-restart, --log-level, error, --config-path, /sidecars/envoy.json]
  ports: [{ name: http, containerPort: 8080 }]
  startupProbe: { tcpSocket: { port: 8080 }, periodSeconds: 1, failureThreshold: 60 }
  readinessProbe: { httpGet: { port: 8080, path: /healthz }, periodSeconds: 2, timeoutSeconds: 2 }
  volumeMounts: [{ name: sidecars, mountPath: /sidecars, readOnly: true }]
{{- end }}
