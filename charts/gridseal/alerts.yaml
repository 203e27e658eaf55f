# Prometheus alert rules, for targets scraped under the job `gridseal`.
groups:
  - name: gridseal
    rules:
      - alert: GridsealDown
        expr: up{job="gridseal"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Read its log. The services below it keep its data until it is back.

      # A pod that cannot be scheduled is no target, and so is never down.
      - alert: GridsealMissing
        expr: |
          count by (namespace, service) (max_over_time(up{job="gridseal"}[1d]))
          unless count by (namespace, service) (up{job="gridseal"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus has lost every target of the Gridseal service {{ $labels.service }}"
          description: Look for a pod that is Pending. If the service was removed on purpose, this ends within a day.

      - alert: GridsealDiskFull
        expr: gridseal_disk_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses new data because its disk is full"
          description: Enlarge its volume. Data waits at the hop below meanwhile.

      - alert: GridsealLinkDown
        expr: gridseal_link_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no link to {{ $labels.upstream }}"
          description: Readings wait and commands do not arrive. The station's log has the cause.

      - alert: GridsealQueueStalled
        expr: gridseal_outbox_stalled_seconds > 900
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The queue of {{ $labels.instance }} for {{ $labels.upstream }} does not move: {{ $labels.reason }}"
          description: Run gridseal status, which names the cause.

      - alert: GridsealMetersStranded
        expr: gridseal_stranded_meters > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} meters depend on a revoked service"
          description: Their readings reach no provider. gridseal status names the service; replace it or move the meters.

      - alert: GridsealOutboxOld
        expr: gridseal_outbox_age_seconds > 3600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds data for {{ $labels.upstream }} that is over an hour old"
          description: The link is down, or the service above takes data more slowly than it comes.

      - alert: GridsealOutboxLarge
        expr: sum without (state) (gridseal_outbox_bytes) > 768 * 1024 * 1024
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds over 768 MiB for {{ $labels.upstream }}"
          description: At --outbox-mib, 1,024 by default, it stops acknowledging readings.

      - alert: GridsealDataRefused
        expr: gridseal_outbox_bytes{state="refused"} > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.upstream }} keeps refusing data from {{ $labels.instance }}"
          description: It lacks room, or its directory does not place the meters below this station.

      - alert: GridsealPayloadsUnread
        expr: gridseal_unread_payloads > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps {{ $value }} payloads that it cannot read"
          description: Upgrade the provider. gridseal alarms list names the meters.

      - alert: GridsealHandshakesRefused
        expr: |
          sum without (outcome) (rate(gridseal_handshakes_total{outcome="refused"}[10m]))
            > 0.25 * sum without (outcome) (rate(gridseal_handshakes_total{outcome=~"answered|refused"}[10m]))
          and sum without (outcome) (rate(gridseal_handshakes_total{outcome="refused"}[10m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses over a quarter of {{ $labels.suite }} handshakes"
          description: gridseal_refusals_total has the reasons. Check its clock and its way to the registry.

      - alert: GridsealFramesRefused
        expr: rate(gridseal_refusals_total[5m]) > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses over 10 frames a second as {{ $labels.reason }}"
          description: This is overload, a misdirected fleet or an attack.

      - alert: GridsealCallsFailing
        expr: sum without (method, code) (rate(gridseal_calls_total{code=~"Internal|Unavailable|ResourceExhausted"}[10m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Calls to {{ $labels.instance }} fail through no fault of the callers"
          description: Read its log, and check the database or the CA if it has one.

      - alert: GridsealMetersSilent
        expr: sum without (state) (gridseal_meters{state="silent"}) > 0.01 * sum without (state) (gridseal_meters)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} meters of {{ $labels.instance }} are silent, which is over 1% of them"
          description: "`gridseal meter list --silent` names them. If they share a station, look there first."

      - alert: GridsealCertificateExpiring
        expr: gridseal_certificate_expiry_seconds < 30 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 30 days"
          description: It should have been renewed months ago. Check its way to the registry and the CA.

      - alert: GridsealCertificateAboutToExpire
        expr: gridseal_certificate_expiry_seconds < 7 * 86400
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 7 days"
          description: After that, other services refuse it until it has renewed.

      - alert: GridsealRootExpiring
        expr: gridseal_root_expiry_seconds < 365 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The root of {{ $labels.instance }} expires within a year"
          description: Replace it with gridseal ca rotate. Every meter must call in before the old root can be retired.

      - alert: GridsealRootAboutToExpire
        expr: gridseal_root_expiry_seconds < 90 * 86400
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The root of {{ $labels.instance }} has expired, or does within 90 days"
          description: Every certificate under it ends at that moment. gridseal ca rotate status shows what is left to do.
