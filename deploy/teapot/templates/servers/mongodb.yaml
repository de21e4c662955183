{{- $it := list . "mongodb" }}
{{- if include "teapot.runs" $it }}
{{- $resources := .Values.mongodb.resources }}
{{- $kitchen := include "teapot.kitchen" . | fromJson }}
{{- $secrets := list . "mongodb-root" }}
{{- range $kitchen.services }}{{ $secrets = append $secrets (print "mongodb-" .) }}{{ end }}
{{ include "teapot.stateful" (append $it 27017) }}
      initContainers: {{- include "teapot.ownFolder" (append $it $resources) | nindent 8 }}
      containers:
        - name: mongodb
          {{- include "teapot.container" (append $it $resources) | nindent 10 }}
          env:
            # MongoDB 8 is reported to crash without it on Linux 6.19 and later.
            - { name: GLIBC_TUNABLES, value: glibc.pthread.rseq=1 }
          readinessProbe: { tcpSocket: { port: 27017 }, periodSeconds: 2 }
          volumeMounts:
            - { name: data, mountPath: /data/db, subPath: own }
            - { name: tmp, mountPath: /tmp }
        # In this pod, since MongoDB lets only a caller on its loopback create the first user.
        - name: users
          {{- include "teapot.container" (list . "identity" .Values.sidecars.resources) | nindent 10 }}
          command:
            - bash
            - -ec
            - |
              trap exit TERM
              until (exec 3<>"/dev/tcp/$HOSTNAME/27017") 2>/dev/null; do sleep 1; done # its first start is over
              python mongodb_users.py {{ join " " $kitchen.mongodbUsers }}
              touch /tmp/users-made
              sleep infinity & wait
          startupProbe: { exec: { command: [test, -e, /tmp/users-made] }, periodSeconds: 2, failureThreshold: 150 }
          volumeMounts: {{- include "teapot.mounts" . | nindent 12 }}
      volumes:
        {{- include "teapot.volumes" $secrets | nindent 8 }}
{{- end }}
