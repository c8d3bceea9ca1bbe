# Alert rules for the Keyturn agent. They expect the job to be named `keyturn`.
groups:
  - name: keyturn
    rules:
      # By install and not by instance: an agent that keeps being replaced never has one address
      # for long, and one that is gone has none.
      - alert: KeyturnAgentDown
        expr: |
          (
            group by (job, namespace, service) (present_over_time(up{job="keyturn"}[1h]))
            unless on (namespace, service) up{job="keyturn"} == 1
          )
          or absent_over_time(up{job="keyturn"}[1h])
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No Keyturn agent has answered a scrape for 5 minutes.
          description: >-
            Look at the pod's or task's events, and at the agent's last log line, which names a bad
            setting. If the agent is running, check that Prometheus may reach port 9464.

      - alert: KeyturnCyclesStalled
        expr: increase(keyturn_decide_cycles_total{result="ok"}[5m]) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The agent finishes no decide cycle, so nothing starts and nothing is released.
          description: >-
            Mend the vault or the log first, if their alert fires too. Otherwise run
            `keyturn agent doctor`, which tries the store. If it finds nothing, restart the agent.

      - alert: KeyturnVaultUnreadable
        expr: keyturn_dependency_up{dependency="vault"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The agent cannot read its vault, so it starts nothing and sees no revocation.
          description: >-
            Run `keyturn agent doctor`, and restore the access that it names: the role, the KMS key
            or the Secret. Do not delete the identity. The agent goes on by itself.

      - alert: KeyturnLogBroken
        expr: keyturn_dependency_up{dependency="log"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The signed log does not verify or has lost an entry, so the agent runs nothing.
          description: >-
            The agent's error names the entry. Keep a copy of the store, and find out who changed
            it. Put the original entry back. A store that was restored from a backup needs a new
            identity.

      - alert: KeyturnMirrorBehind
        expr: keyturn_mirror_backlog_entries > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The control plane has lacked some of the signed log for 10 minutes.
          description: >-
            Nothing is lost, but the vendor sees no new result. Find `mirror failed` in the agent's
            log, and mend the network, the proxy or the install token, or tell the vendor.

      # The grant-* codes are left out: a pre-approval that lapses is routine.
      - alert: KeyturnSignaturesRefused
        expr: |
          increase(
            keyturn_consents_refused_total{code=~"bad-signature|key-not-pinned|wrong-subject|clock-skew"}[15m]
          ) > 0
        labels:
          severity: warning
        annotations:
          summary: The agent refused a signature as {{ $labels.code }}.
          description: >-
            The signature had no effect. Find the command among the `verdict` lines of the agent's
            log, and ask your approvers. If it was theirs, pin their key or put the clock right, and
            have them sign again. If not, run `keyturn pause` and tell the vendor.

      # Cycles go on without these two, so no rule above would notice.
      - alert: KeyturnCannotTakeCommands
        expr: keyturn_dependency_up{dependency=~"control-plane|runner"} == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The agent's calls to the {{ $labels.dependency }} fail, so no new command can run.
          description: >-
            Run `keyturn agent doctor`. For the control plane, mend the network, the proxy or the
            install token, or tell the vendor. For the runner, read its container's log.
