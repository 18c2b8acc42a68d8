groups:
  - name: apodotiko
    rules:
      - alert: ApodotikoTrainingStalled
        expr: |
          max by (namespace, training) (apodotiko_training_stalled) == 1
          or (
            max by (namespace, training) (max_over_time(apodotiko_training_round[2h]))
              == max by (namespace, training) (apodotiko_training_round offset 2h)
            and max by (namespace, training) (min_over_time(apodotiko_training_phase{phase="Running"}[2h])) == 1
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The training {{ $labels.namespace }}/{{ $labels.training }} does not move.
          description: kubectl describe federatedtraining says why.
      - alert: ApodotikoClientsFailing
        expr: |
          sum by (namespace, training) (rate(apodotiko_invocations_total{outcome=~"error|fatal|timeout"}[15m]))
            / sum by (namespace, training) (rate(apodotiko_invocations_total[15m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of the fits of {{ $labels.namespace }}/{{ $labels.training }} fail.
          description: kubectl get flclients shows which, and their status says why.
      - alert: ApodotikoOperatorDown
        expr: absent(apodotiko_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Apodotiko operator leads.
          description: Trainings wait, and go on from their checkpoints once one does.
