groups:
  - name: volsim
    rules:
      - alert: VolsimRunStalled
        expr: >-
          volsim_runs_active > 0 and increase(volsim_replicates_done_total[5m]) == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.study }} has finished no replicate lately"
          description: >-
            If volsim_actors is 0, the cluster has no free cores for it. Otherwise look at its log,
            and at the store that it writes to.

      - alert: VolsimReplicatesFailing
        expr: >-
          increase(volsim_replicates_failed_total[10m])
          / increase(volsim_replicates_done_total[10m]) > 0.05
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the replicates of {{ $labels.study }} fail"
          description: volsim show on its results gives the reasons.
