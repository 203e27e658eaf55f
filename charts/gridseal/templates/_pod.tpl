{{/* The pod template of one service or bridge. Takes (list $ service). */}}
{{- define "gridseal.pod" -}}
{{- $root := first . }}
{{- $service := last . }}
{{- $services := include "gridseal.services" $root | fromJsonArray }}
{{- $isRegistry := eq $service.role "registry" }}
{{- $isBridge := eq $service.role "bridge" }}
{{- $files := omit ($service.secret | default dict) "name" }}
{{- $database := $service.database | default dict }}
{{- $host := ternary "[::]" "0.0.0.0" (not (empty $root.Values.ipv6)) }}
{{- $annotations := deepCopy ($service.podAnnotations | default dict) }}
{{- /* Each pod sees only the secrets that it needs. */}}
{{- $keys := list (printf "join-%s" $service.name) }}
{{- if eq $service.role "ca" }}
  {{- $keys = list "ca-passphrase" "join-registry" }}
{{- else if $isRegistry }}
  {{- $keys = list }}
  {{- range include "gridseal.joiners" $root | fromJsonArray }}
    {{- $keys = append $keys (printf "join-%s" .) }}
  {{- end }}
  {{- $_ := set $annotations "checksum/members" (include "gridseal.members" $root | sha256sum) }}
{{- end -}}
metadata:
  labels:
    {{- include "gridseal.selector" . | nindent 4 }}
    app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  {{- with $annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- include "gridseal.podBasics" $root | nindent 2 }}
  {{- range $key := list "nodeSelector" "tolerations" "affinity" }}
  {{- with get $service $key }}
  {{ $key }}:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- end }}
  {{- if $database }}
  topologySpreadConstraints:
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels:
          {{- include "gridseal.selector" . | nindent 10 }}
  {{- end }}
  containers:
    - name: {{ $service.role }}
      {{- include "gridseal.containerBasics" $root | nindent 6 }}
      args:
        - {{ ternary "bridge" "serve" $isBridge }}
        - {{ $service.kind | default $service.role }}
        - --dir=/var/lib/gridseal/data
        {{- with $service.port }}
        - --listen={{ $host }}:{{ . }}
        {{- end }}
        - --monitor-listen={{ $host }}:9400
        {{- if $isBridge }}
        - --registry={{ (index $services 1).address }}
        - --secret-file=/etc/gridseal/secrets/join-{{ $service.name }}
        {{- range $flag, $value := pick $service "url" "provider" "username" }}
        - {{ printf "--%s=%s" $flag $value | quote }}
        {{- end }}
        {{- range $file, $_ := $files }}
        - --{{ kebabcase $file }}-file=/etc/gridseal/bridge/{{ $file }}
        {{- end }}
        {{- if $service.homeAssistant }}
        - --home-assistant
        {{- end }}
        {{- else if eq $service.role "ca" }}
        - --advertise={{ $service.address }}
        - --passphrase-file=/etc/gridseal/secrets/ca-passphrase
        - --registry-secret-file=/etc/gridseal/secrets/join-registry
        {{- else }}
        - --issuer={{ (index $services (ternary 0 1 $isRegistry)).address }}
        - --secret-file=/etc/gridseal/secrets/join-{{ $service.name }}
        - --join-timeout=2m
        {{- end }}
        {{- if $isRegistry }}
        - --advertise={{ $service.advertise }}
        - --members-file=/etc/gridseal/members/members.toml
        {{- end }}
        {{- if $database }}
        - --database-schema={{ $database.schema | default (replace "-" "_" $service.name) }}
        {{- end }}
        {{- if $database.caKey }}
        - --database-ca=/etc/gridseal/database/ca.pem
        {{- end }}
        {{- if $database.passphraseKey }}
        - --database-passphrase-file=/etc/gridseal/database/passphrase
        {{- end }}
        {{- with $service.pollsPerSecond }}
        - --polls-per-second={{ . }}
        {{- end }}
        {{- range $service.extraArgs }}
        - {{ . | quote }}
        {{- end }}
      {{- if or $database $service.extraEnv }}
      env:
        {{- if $database }}
        - name: GRIDSEAL_DATABASE_URL
          valueFrom:
            secretKeyRef:
              name: {{ $database.secret | quote }}
              key: {{ $database.urlKey | default "url" | quote }}
        {{- end }}
        {{- with $service.extraEnv }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- end }}
      ports:
        {{- with $service.port }}
        - {name: grpc, containerPort: {{ . }}}
        {{- end }}
        {{- if has $service.role (list "gateway" "aggregator") }}
        - {name: meters, containerPort: {{ $service.port }}, protocol: UDP}
        {{- end }}
        - {name: monitor, containerPort: 9400}
      startupProbe:
        httpGet: {path: /healthz, port: monitor}
        periodSeconds: 2
        failureThreshold: 150
      livenessProbe:
        httpGet: {path: /healthz, port: monitor}
        timeoutSeconds: 5
        failureThreshold: 6
      readinessProbe:
        httpGet: {path: /readyz, port: monitor}
        periodSeconds: 5
        timeoutSeconds: 3
      resources:
        {{- toYaml $service.resources | nindent 8 }}
      volumeMounts:
        - {name: data, mountPath: /var/lib/gridseal}
        - {name: secrets, mountPath: /etc/gridseal/secrets, readOnly: true}
        {{- if $isRegistry }}
        - {name: members, mountPath: /etc/gridseal/members, readOnly: true}
        {{- end }}
        {{- if or $database.caKey $database.passphraseKey }}
        - {name: database, mountPath: /etc/gridseal/database, readOnly: true}
        {{- end }}
        {{- if $files }}
        - {name: bridge, mountPath: /etc/gridseal/bridge, readOnly: true}
        {{- end }}
        {{- with $service.extraVolumeMounts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    - name: secrets
      secret:
        secretName: {{ include "gridseal.secretName" $root | quote }}
        defaultMode: 288 # 0440
        items:
          {{- range $keys }}
          - {key: {{ . }}, path: {{ . }}}
          {{- end }}
    {{- if $isRegistry }}
    - name: members
      configMap: {name: {{ $service.fullname }}}
    {{- end }}
    {{- if $database }}
    - name: data
      emptyDir: {}
    {{- end }}
    {{- if or $database.caKey $database.passphraseKey }}
    - name: database
      secret:
        secretName: {{ $database.secret | quote }}
        items:
          {{- with $database.caKey }}
          - {key: {{ . | quote }}, path: ca.pem}
          {{- end }}
          {{- with $database.passphraseKey }}
          - {key: {{ . | quote }}, path: passphrase, mode: 288} # 0440
          {{- end }}
    {{- end }}
    {{- if $files }}
    - name: bridge
      secret:
        secretName: {{ $service.secret.name | quote }}
        defaultMode: 288 # 0440
        items:
          {{- range $file, $key := $files }}
          - {key: {{ $key | quote }}, path: {{ $file }}}
          {{- end }}
    {{- end }}
    {{- with $service.extraVolumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}

{{- define "gridseal.podBasics" -}}
automountServiceAccountToken: false
# Their variables would begin with GRIDSEAL_, as the settings do.
enableServiceLinks: false
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- with .Values.imagePullSecrets }}
imagePullSecrets:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{- define "gridseal.containerBasics" -}}
image: {{ include "gridseal.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  {{- toYaml .Values.securityContext | nindent 2 }}
{{- end }}
