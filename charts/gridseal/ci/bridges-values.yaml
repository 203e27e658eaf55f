# A bridge to Home Assistant's broker, and a webhook.
bridges:
  - name: home
    url: mqtts://broker.example:8883
    homeAssistant: true
    username: gridseal
    secret: {name: broker, password: password, ca: ca.crt, cert: tls.crt, key: tls.key}
  - name: billing
    url: https://billing.example/gridseal
    provider: provider
    secret: {name: billing, signingKey: key}
    persistence: {size: 1Gi}
    extraArgs: [--batch-size=500]
