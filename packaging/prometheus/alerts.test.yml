# For `promtool test rules`; scripts/test-alerts.sh runs it.
rule_files: [alerts.yml]
tests:
  - name: a volume that is well, with a short loss and a missed scrape, raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="mendfs", instance="nas"}', values: 1x20 0 1x70}
      - {series: 'mendfs_state{instance="nas", state="healthy"}', values: 1x9 0x2 1x80}
      - {series: 'mendfs_state{instance="nas", state="unavailable"}', values: 0x90}
      - {series: 'mendfs_can_lose{instance="nas"}', values: 2x9 0x2 2x80}
      - {series: 'mendfs_stalled{instance="nas", task="write"}', values: 0x90}
      - {series: 'mendfs_stalled{instance="nas", task="repair"}', values: 0x9 1x2 0x80}
      - {series: 'mendfs_member_state{instance="nas", address="/a", state="online"}', values: 1x9 0x2 1x80}
      - {series: 'mendfs_member_disk{instance="nas", address="/a", device="/dev/sda"}', values: 1x90}
      - {series: 'mendfs_member_errors_total{instance="nas", address="/a"}', values: 7x90}
      - {series: 'mendfs_member_rotting{instance="nas", address="/a"}', values: 0x90}
      - {series: 'mendfs_used_bytes{instance="nas"}', values: 94x90}
      - {series: 'mendfs_free_bytes{instance="nas"}', values: 6x90}
      - {series: 'mendfs_scrubbed_timestamp_seconds{instance="nas"}', values: -2592000x90}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[2h])', eval_time: 90m, exp_samples: []}

  - name: a mount is gone
    interval: 1m
    input_series:
      - {series: 'up{job="mendfs", instance="nas"}', values: 0x10}
      - {series: 'up{job="node", instance="other"}', values: 0x10}
    alert_rule_test:
      - alertname: MendfsDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: mendfs, instance: nas}
            exp_annotations: {summary: "The volume at nas is not mounted, or its daemon does not answer."}

  - name: the job has another name
    interval: 1m
    input_series:
      - {series: 'up{job="storage", instance="nas"}', values: 1x20}
    alert_rule_test:
      - alertname: MendfsNotScraped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: mendfs}
            exp_annotations: {summary: "Prometheus has no target in a job named mendfs."}

  - name: the parity is used up, and then exceeded
    interval: 1m
    input_series:
      - {series: 'mendfs_state{instance="nas", state="healthy"}', values: 0x60}
      - {series: 'mendfs_state{instance="nas", state="unavailable"}', values: 0x19 1x40}
      - {series: 'mendfs_can_lose{instance="nas"}', values: 0x60}
      - {series: 'mendfs_used_bytes{instance="nas"}', values: 50x60}
      - {series: 'mendfs_free_bytes{instance="nas"}', values: 50x19 0x40}
    alert_rule_test:
      - alertname: MendfsNoRedundancy
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: nas}
            exp_annotations: {summary: "One more loss at nas would lose data. Run `mendfs status`."}
      - alertname: MendfsDegraded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: nas, state: healthy}
            exp_annotations: {summary: "The volume at nas is not healthy. Run `mendfs status`."}
      - alertname: MendfsDataUnavailable
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: critical, instance: nas, state: unavailable}
            exp_annotations: {summary: "Some data at nas cannot be read. Run `mendfs status`."}
      - {alertname: MendfsNoRedundancy, eval_time: 21m}
      - {alertname: MendfsLowSpace, eval_time: 60m}

  - name: jobs stall
    interval: 1m
    input_series:
      - {series: 'mendfs_stalled{instance="nas", task="write"}', values: 1 0x60}
      - {series: 'mendfs_stalled{instance="nas", task="save"}', values: 0 1x60}
      - {series: 'mendfs_stalled{instance="nas", task="repair"}', values: 1x61}
    alert_rule_test:
      - alertname: MendfsCannotWrite
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: nas}
            exp_annotations: {summary: "Changes at nas cannot be saved. Run `mendfs status`."}
      - alertname: MendfsJobStalled
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: warning, instance: nas, task: repair}
            exp_annotations: {summary: "The repair job at nas cannot run. Run `mendfs status`."}

  - name: members are away, with a known disk and without
    interval: 1m
    input_series:
      - {series: 'mendfs_member_state{instance="nas", address="/a", state="online"}', values: 0x10}
      - {series: 'mendfs_member_state{instance="nas", address="/b", state="online"}', values: 0x10}
      - {series: 'mendfs_member_state{instance="two", address="/a", state="online"}', values: 1x10}
      - {series: 'mendfs_member_disk{instance="nas", address="/a", serial="WD-1"}', values: 1x10}
      - {series: 'mendfs_member_disk{instance="two", address="/a", serial="WD-2"}', values: 1x10}
    alert_rule_test:
      - alertname: MendfsMemberNotOnline
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: nas, address: /a, serial: WD-1}
            exp_annotations: {summary: "/a at nas is not online. Its disk has the serial number WD-1."}
          - exp_labels: {severity: warning, instance: nas, address: /b}
            exp_annotations: {summary: "/b at nas is not online."}

  - name: a member goes bad
    interval: 1m
    input_series:
      - {series: 'mendfs_member_errors_total{instance="nas", address="/a"}', values: 0x4 3x70}
      - {series: 'mendfs_member_rotting{instance="nas", address="/a"}', values: 0x4 1x70}
    alert_rule_test:
      - alertname: MendfsMemberErrors
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: nas, address: /a}
            exp_annotations: {summary: "/a at nas has had damaged shards or failed calls."}
      - {alertname: MendfsMemberErrors, eval_time: 70m}
      - alertname: MendfsMemberRotting
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, instance: nas, address: /a}
            exp_annotations: {summary: "/a at nas keeps losing data. Replace its disk."}

  - name: one member is slow, and another has only woken from standby
    interval: 1m
    input_series:
      - {series: 'mendfs_member_latency_seconds{instance="nas", address="/a", call="read"}', values: 0.5+0.001x40}
      - {series: 'mendfs_member_latency_seconds{instance="nas", address="/b", call="read"}', values: 0.01 1.5x40}
      - {series: 'mendfs_member_latency_seconds{instance="nas", address="/c", call="read"}', values: 0.01x40}
      - {series: 'mendfs_member_latency_seconds{instance="nas", address="/d", call="read"}', values: 0.01x40}
      - {series: 'mendfs_member_latency_seconds{instance="nas", address="/e", call="read"}', values: 0.01x40}
      - {series: 'mendfs_member_latency_seconds{instance="far", address="/a", call="read"}', values: 0.5+0.001x40}
      - {series: 'mendfs_member_latency_seconds{instance="far", address="/b", call="read"}', values: 0.4+0.001x40}
    alert_rule_test:
      - alertname: MendfsMemberSlow
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, instance: nas, address: /a}
            exp_annotations: {summary: "/a at nas is ten times slower than the other members."}

  - name: a volume is neglected
    interval: 1m
    input_series:
      - {series: 'mendfs_used_bytes{instance="nas"}', values: 96x60}
      - {series: 'mendfs_free_bytes{instance="nas"}', values: 4x60}
      - {series: 'mendfs_scrubbed_timestamp_seconds{instance="nas"}', values: -4000000x60}
    alert_rule_test:
      - alertname: MendfsLowSpace
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: nas}
            exp_annotations: {summary: "Less than 5% is free at nas. Delete files, or run `mendfs add`."}
      - alertname: MendfsScrubOverdue
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning, instance: nas}
            exp_annotations: {summary: "The volume at nas has had no scrub for 45 days. Run `mendfs scrub`."}
