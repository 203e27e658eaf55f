# For `promtool test rules`: every alert fires for the instance `bad`, and none for `good`.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="gridseal",instance="bad"}', values: 0x60}
      - {series: 'up{job="gridseal",instance="good"}', values: 1x60}
      - {series: 'gridseal_disk_full{instance="bad"}', values: 1x60}
      - {series: 'gridseal_disk_full{instance="good"}', values: 0x60}
      - {series: 'gridseal_link_up{instance="bad"}', values: 0x60}
      - {series: 'gridseal_link_up{instance="good"}', values: 1x55 0x5}
      - {series: 'gridseal_outbox_stalled_seconds{instance="bad",reason="no_receipt"}', values: 0+60x60}
      - {series: 'gridseal_outbox_stalled_seconds{instance="good",reason="no_link"}', values: 0x50 60+60x9}
      - {series: 'gridseal_stranded_meters{instance="bad"}', values: 3x60}
      - {series: 'gridseal_stranded_meters{instance="good"}', values: 0x50 3x9}
      - {series: 'gridseal_outbox_age_seconds{instance="bad"}', values: 1800+60x60}
      - {series: 'gridseal_outbox_age_seconds{instance="good"}', values: 0+50x60}
      - {series: 'gridseal_outbox_bytes{instance="bad",state="waiting"}', values: 500000000x60}
      - {series: 'gridseal_outbox_bytes{instance="good",state="waiting"}', values: 500000000x60}
      - {series: 'gridseal_outbox_bytes{instance="bad",state="refused"}', values: 400000000x60}
      - {series: 'gridseal_outbox_bytes{instance="good",state="refused"}', values: 0x50 100x10}
      - {series: 'gridseal_unread_payloads{instance="bad"}', values: 2x60}
      - {series: 'gridseal_unread_payloads{instance="good"}', values: 0x60}
      - {series: 'gridseal_handshakes_total{instance="bad",outcome="refused"}', values: 0+60x60}
      - {series: 'gridseal_handshakes_total{instance="good",outcome="refused"}', values: 0+60x60}
      - {series: 'gridseal_handshakes_total{instance="bad",outcome="answered"}', values: 0+120x60}
      - {series: 'gridseal_handshakes_total{instance="good",outcome="answered"}', values: 0+600x60}
      - {series: 'gridseal_refusals_total{instance="bad"}', values: 0+900x60}
      - {series: 'gridseal_refusals_total{instance="good"}', values: 0+60x60}
      - {series: 'gridseal_calls_total{instance="bad",code="Unavailable"}', values: 0+60x60}
      - {series: 'gridseal_calls_total{instance="good",code="Unavailable"}', values: 0+1x60}
      - {series: 'gridseal_calls_total{instance="bad",code="NotFound"}', values: 0+600x60}
      - {series: 'gridseal_calls_total{instance="good",code="NotFound"}', values: 0+600x60}
      - {series: 'gridseal_meters{instance="bad",state="silent"}', values: 4x60}
      - {series: 'gridseal_meters{instance="good",state="silent"}', values: 2x55 200x5}
      - {series: 'gridseal_meters{instance="bad",state="reporting"}', values: 296x60}
      - {series: 'gridseal_meters{instance="good",state="reporting"}', values: 298x55 100x5}
      - {series: 'gridseal_certificate_expiry_seconds{instance="bad"}', values: 500000-60x60}
      - {series: 'gridseal_certificate_expiry_seconds{instance="good"}', values: 10000000-60x60}
      - {series: 'gridseal_root_expiry_seconds{instance="bad"}', values: 5000000-60x60}
      - {series: 'gridseal_root_expiry_seconds{instance="good"}', values: 40000000-60x60}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="GridsealDown",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealDiskFull",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealLinkDown",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealQueueStalled",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealMetersStranded",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealOutboxOld",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealOutboxLarge",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealDataRefused",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealPayloadsUnread",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealHandshakesRefused",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealFramesRefused",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealCallsFailing",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealMetersSilent",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealCertificateExpiring",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealCertificateAboutToExpire",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealRootExpiring",instance="bad"}', value: 1}
          - {labels: '{alertname="GridsealRootAboutToExpire",instance="bad"}', value: 1}
  - interval: 1m
    input_series:
      - {series: 'up{job="gridseal",service="bad",instance="a"}', values: 1x30 stale}
      - {series: 'up{job="gridseal",service="good",instance="b"}', values: 1x30 stale}
      - {series: 'up{job="gridseal",service="good",instance="c"}', values: _x32 1x28}
    promql_expr_test:
      - expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="GridsealMissing",service="bad"}', value: 1}
