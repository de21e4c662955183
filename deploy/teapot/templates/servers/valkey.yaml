{{- $it := list . "valkey" }}
{{- if include "teapot.runs" $it }}
{{- $resources := .Values.valkey.resources }}
{{- $kitchen := include "teapot.kitchen" . | fromJson }}
{{- $secrets := list . "valkey-admin" "valkey-gateway" }}
{{- range $kitchen.services }}{{ $secrets = append $secrets (print "valkey-" .) }}{{ end }}
{{ include "teapot.stateful" (append $it 6379) }}
      initContainers:
        - name: users
          {{- include "teapot.container" (list . "gateway" $resources) | nindent 10 }}
          command: [sh, -ec, "python -m teapot_runtime.valkey_users /secrets {{ join " " $kitchen.valkeyUsers }} > /tmp/users.conf"]
          volumeMounts: {{- include "teapot.mounts" . | nindent 12 }}
      containers:
        - name: valkey
          {{- include "teapot.container" (append $it $resources) | nindent 10 }}
          # The password goes in through standard input, since a command line can be read by others.
          command:
            - bash
            - -ec
            - exec valkey-server - --bind 0.0.0.0 --dir /data --appendonly yes --appendfsync always --save ''
              --include /tmp/users.conf <<< "requirepass $$(< /secrets/valkey-admin)"
          readinessProbe: { tcpSocket: { port: 6379 }, periodSeconds: 2 }
          volumeMounts:
            {{- include "teapot.mounts" . | nindent 12 }}
            - { name: data, mountPath: /data }
      volumes:
        {{- include "teapot.volumes" $secrets | nindent 8 }}
{{- end }}
