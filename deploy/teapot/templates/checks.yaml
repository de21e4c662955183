{{- /* What the schema cannot say in words that help. */}}
{{- with .Values }}
{{- if eq (empty .configuration) (empty .gateway.config) }}
{{- fail "Set one of two: configuration=client for the demo, or --set-file gateway.config=FILE for the gateway alone." }}
{{- end }}
{{- if and .configuration (not .valkey.enabled) }}
{{- fail "The demo needs Valkey: leave valkey.enabled true, and set valkey.url to use your own." }}
{{- end }}
{{- if and .locust.workers (not .configuration) }}
{{- fail "locust.workers needs a configuration: the scenarios call the demo's routes." }}
{{- end }}
{{- range $name := list "keycloak" "valkey" "mongodb" }}
{{- $server := get $.Values $name }}
{{- if and $server.url (not $server.secret) }}
{{- fail (printf "%s.url needs %s.secret, the name of the Secret with its passwords." $name $name) }}
{{- end }}
{{- if and (or $server.secret $server.username) (not $server.url) }}
{{- fail (printf "%s.secret and %s.username are for a server of your own: set %s.url too." $name $name $name) }}
{{- end }}
{{- end }}
{{- range $name := prepend (include "teapot.kitchen" $ | fromJson).services "gateway" }}
{{- $it := get $.Values $name }}
{{- if and $it.autoscaling.enabled (gt (int $it.replicas) (int $it.autoscaling.maxReplicas)) }}
{{- fail (printf "%s.replicas is above %s.autoscaling.maxReplicas." $name $name) }}
{{- end }}
{{- end }}
{{- range $name, $text := .gateway.files }}
{{- if contains "PRIVATE KEY" $text }}
{{- fail (printf "gateway.files: %s holds a private key. Put it into the Secret that gateway.secret names." $name) }}
{{- end }}
{{- if has $name (list "gateway.toml" "login-key" "valkey-gateway" "teapot-ca.pem") }}
{{- fail (printf "gateway.files: the chart has its own %s. Choose another name." $name) }}
{{- end }}
{{- end }}
{{- if contains "PRIVATE KEY" .caCertificates }}
{{- fail "caCertificates holds a private key, which every pod would get. Give the certificates alone." }}
{{- end }}
{{- if and .caCertificates (not (contains "-----BEGIN CERTIFICATE-----" .caCertificates)) }}
{{- fail "caCertificates must be PEM text in UTF-8, and not a file's name or DER: --set-file caCertificates=FILE." }}
{{- end }}
{{- if and .httpRoute.enabled (not .httpRoute.parentRefs) }}
{{- fail "httpRoute.parentRefs must name the Gateway that the route attaches to." }}
{{- end }}
{{- end }}
{{- if not (regexMatch "^[a-z][a-z0-9-]{0,39}$" .Release.Name) }}
{{- fail "The release's name begins the names of Services: use up to 40 of a-z, 0-9 and -, with a letter first." }}
{{- end }}
