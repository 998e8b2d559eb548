# For `promtool test rules`: each alert fires for the study that deserves it, and for no other.
rule_files: [../../cluster/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'volsim_runs_active{study="healthy"}', values: 1x30 }
      - { series: 'volsim_replicates_done_total{study="healthy"}', values: 0+1000x30 }
      - { series: 'volsim_replicates_failed_total{study="healthy"}', values: 0+10x30 }
      - { series: 'volsim_runs_active{study="finished"}', values: 0x30 }
      - { series: 'volsim_replicates_done_total{study="finished"}', values: 500x30 }
      - { series: 'volsim_replicates_failed_total{study="finished"}', values: 400x30 }
      - { series: 'volsim_runs_active{study="stuck"}', values: 1x30 }
      - { series: 'volsim_replicates_done_total{study="stuck"}', values: 500x30 }
      - { series: 'volsim_replicates_done_total{study="failing"}', values: 0+1000x30 }
      - { series: 'volsim_replicates_failed_total{study="failing"}', values: 0+200x30 }
    promql_expr_test:
      - expr: count by (alertname, study) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="VolsimRunStalled", study="stuck"}', value: 1 }
          - { labels: '{alertname="VolsimReplicatesFailing", study="failing"}', value: 1 }
