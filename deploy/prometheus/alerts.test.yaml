# promtool test rules alerts.test.yaml
# The cases query ALERTS, so that they need not repeat each rule's text.
rule_files:
  - alerts.yaml

tests:
  - name: an agent that stops answering is down, and one that restarts is not
    interval: 1m
    input_series:
      - {series: 'up{job="keyturn", service="stops"}', values: 1x9 0x20}
      - {series: 'up{job="keyturn", service="restarts"}', values: 1x9 0x2 1x20}
      - {series: 'up{job="other", service="other"}', values: 0x30}
    promql_expr_test:
      - expr: &down count by (service) (ALERTS{alertname="KeyturnAgentDown", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - {expr: *down, eval_time: 15m, exp_samples: [{labels: '{service="stops"}', value: 1}]}

  - name: an agent that is gone or keeps being replaced is down, and one that was upgraded is not
    interval: 1m
    input_series:
      - {series: 'up{job="keyturn", service="gone"}', values: 1x9 stale}
      - {series: 'up{job="keyturn", service="loops", instance="a"}', values: _x10 0x2 stale}
      - {series: 'up{job="keyturn", service="loops", instance="b"}', values: _x13 0x2 stale}
      - {series: 'up{job="keyturn", service="upgraded", instance="a"}', values: 1x9 stale}
      - {series: 'up{job="keyturn", service="upgraded", instance="b"}', values: _x11 1x20}
    promql_expr_test:
      - expr: *down
        eval_time: 16m
        exp_samples:
          - {labels: '{service="gone"}', value: 1}
          - {labels: '{service="loops"}', value: 1}

  - name: an agent that was never found is down
    interval: 1m
    promql_expr_test:
      - {expr: *down, eval_time: 5m, exp_samples: [{labels: '{}', value: 1}]}

  - name: cycles stall when none succeeds, but not over a restart
    interval: 1m
    input_series:
      - {series: 'keyturn_decide_cycles_total{result="ok", instance="stalls"}', values: 0+12x10 120x20}
      - {series: 'keyturn_decide_cycles_total{result="store-unavailable", instance="stalls"}', values: 0x10 12+12x20}
      - {series: 'keyturn_decide_cycles_total{result="ok", instance="restarts"}', values: 0+12x10 0+12x20}
      - {series: 'keyturn_decide_cycles_total{result="log-broken", instance="restarts"}', values: 0x30}
    promql_expr_test:
      - expr: &stalled count by (instance) (ALERTS{alertname="KeyturnCyclesStalled", alertstate="firing"})
        eval_time: 18m
        exp_samples: []
      - {expr: *stalled, eval_time: 20m, exp_samples: [{labels: '{instance="stalls"}', value: 1}]}

  - name: each dependency has its own alert and its own patience
    interval: 1m
    input_series:
      - {series: 'keyturn_dependency_up{dependency="log"}', values: 1 0x19 1x5}
      - {series: 'keyturn_dependency_up{dependency="vault"}', values: 1 0x19 1x5}
      - {series: 'keyturn_dependency_up{dependency="control-plane"}', values: 1 0x19 1x5}
      - {series: 'keyturn_dependency_up{dependency="runner"}', values: 1 0x19 1x5}
    promql_expr_test:
      - expr: &failing count by (alertname, dependency) (ALERTS{dependency!="", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: *failing
        eval_time: 5m
        exp_samples:
          - &log {labels: '{alertname="KeyturnLogBroken", dependency="log"}', value: 1}
      - expr: *failing
        eval_time: 15m
        exp_samples:
          - *log
          - &vault {labels: '{alertname="KeyturnVaultUnreadable", dependency="vault"}', value: 1}
      - expr: *failing
        eval_time: 16m
        exp_samples:
          - *log
          - *vault
          - {labels: '{alertname="KeyturnCannotTakeCommands", dependency="control-plane"}', value: 1}
          - {labels: '{alertname="KeyturnCannotTakeCommands", dependency="runner"}', value: 1}
      - {expr: *failing, eval_time: 21m, exp_samples: []}

  - name: a mirror is behind only if it never catches up
    interval: 1m
    input_series:
      - {series: 'keyturn_mirror_backlog_entries{instance="stuck"}', values: 0 1x20}
      - {series: 'keyturn_mirror_backlog_entries{instance="busy"}', values: 0 30x5 0 30x5}
    promql_expr_test:
      - expr: &behind count by (instance) (ALERTS{alertname="KeyturnMirrorBehind", alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - {expr: *behind, eval_time: 11m, exp_samples: [{labels: '{instance="stuck"}', value: 1}]}

  - name: one refused signature fires for a quarter of an hour, and a lapsed grant never
    interval: 1m
    input_series:
      - {series: 'keyturn_consents_refused_total{code="bad-signature"}', values: 0x4 1x30}
      - {series: 'keyturn_consents_refused_total{code="key-not-pinned"}', values: 3x35}
      - {series: 'keyturn_consents_refused_total{code="grant-expired"}', values: 0+1x35}
    promql_expr_test:
      - expr: &refused count by (code) (ALERTS{alertname="KeyturnSignaturesRefused", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - {expr: *refused, eval_time: 5m, exp_samples: [{labels: '{code="bad-signature"}', value: 1}]}
      - {expr: *refused, eval_time: 21m, exp_samples: []}
