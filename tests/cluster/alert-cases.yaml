rule_files: [../../charts/apodotiko/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'apodotiko_training_stalled{namespace="n",training="blocked"}', values: 1x150}
      - {series: 'apodotiko_training_round{namespace="n",training="silent"}', values: 7x150}
      - {series: 'apodotiko_training_phase{namespace="n",training="silent",phase="Running"}', values: 1x150}
      - {series: 'apodotiko_training_round{namespace="n",training="moving"}', values: 0+1x150}
      - {series: 'apodotiko_training_phase{namespace="n",training="moving",phase="Running"}', values: 1x150}
      - {series: 'apodotiko_training_round{namespace="n",training="paused"}', values: 7x150}
      - {series: 'apodotiko_training_phase{namespace="n",training="paused",phase="Running"}', values: 0x150}
    alert_rule_test:
      - {eval_time: 5m, alertname: ApodotikoTrainingStalled, exp_alerts: []}
      - eval_time: 140m
        alertname: ApodotikoTrainingStalled
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", training: blocked}
            exp_annotations:
              summary: The training n/blocked does not move.
              description: kubectl describe federatedtraining says why.
          - exp_labels: {severity: warning, namespace: "n", training: silent}
            exp_annotations:
              summary: The training n/silent does not move.
              description: kubectl describe federatedtraining says why.
  - interval: 1m
    input_series:
      - {series: 'apodotiko_invocations_total{namespace="n",training="sick",outcome="timeout"}', values: 0+5x40}
      - {series: 'apodotiko_invocations_total{namespace="n",training="sick",outcome="answered"}', values: 0+5x40}
      - {series: 'apodotiko_invocations_total{namespace="n",training="well",outcome="error"}', values: 0+1x40}
      - {series: 'apodotiko_invocations_total{namespace="n",training="well",outcome="busy"}', values: 0+9x40}
    alert_rule_test:
      - eval_time: 30m
        alertname: ApodotikoClientsFailing
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", training: sick}
            exp_annotations:
              summary: Over a quarter of the fits of n/sick fail.
              description: kubectl get flclients shows which, and their status says why.
  - interval: 1m
    input_series:
      - {series: 'apodotiko_operator_leader{pod="a"}', values: 1x10 0x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: ApodotikoOperatorDown, exp_alerts: []}
      - eval_time: 20m
        alertname: ApodotikoOperatorDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No Apodotiko operator leads.
              description: Trainings wait, and go on from their checkpoints once one does.
