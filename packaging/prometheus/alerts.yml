# Alerts for mounts with --metrics. The first two expect a scrape job named "mendfs".
groups:
  - name: mendfs
    rules:
      - alert: MendfsDown
        expr: up{job="mendfs"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The volume at {{ $labels.instance }} is not mounted, or its daemon does not answer."

      # Without it, a misnamed job would silence the rule above for good.
      - alert: MendfsNotScraped
        expr: absent(up{job="mendfs"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Prometheus has no target in a job named mendfs."

      - alert: MendfsDataUnavailable
        expr: mendfs_state{state="unavailable"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some data at {{ $labels.instance }} cannot be read. Run `mendfs status`."

      - alert: MendfsNoRedundancy
        expr: mendfs_can_lose == 0 unless ignoring (state) mendfs_state{state="unavailable"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "One more loss at {{ $labels.instance }} would lose data. Run `mendfs status`."

      # One rule for degraded and repairing, so that going from one to the other restarts no wait.
      - alert: MendfsDegraded
        expr: mendfs_state{state="healthy"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The volume at {{ $labels.instance }} is not healthy. Run `mendfs status`."

      - alert: MendfsCannotWrite
        expr: max without (task) (mendfs_stalled{task=~"write|save"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Changes at {{ $labels.instance }} cannot be saved. Run `mendfs status`."

      - alert: MendfsJobStalled
        expr: mendfs_stalled{task!~"write|save"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.task }} job at {{ $labels.instance }} cannot run. Run `mendfs status`."

      # The first half brings the disk's labels; the second is for members whose disk is unknown.
      - alert: MendfsMemberNotOnline
        expr: |
          (mendfs_member_disk and on (job, instance, address) mendfs_member_state{state="online"} == 0)
          or on (job, instance, address)
          max without (state) (mendfs_member_state{state="online"} == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.address }} at {{ $labels.instance }} is not online.
            {{- with $labels.serial }} Its disk has the serial number {{ . }}.{{ end }}

      - alert: MendfsMemberErrors
        expr: increase(mendfs_member_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.address }} at {{ $labels.instance }} has had damaged shards or failed calls."

      - alert: MendfsMemberRotting
        expr: mendfs_member_rotting == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.address }} at {{ $labels.instance }} keeps losing data. Replace its disk."

      # An idle member keeps its last figure, which may be that of a disk waking from standby. So
      # only figures that still change count.
      - alert: MendfsMemberSlow
        expr: |
          max without (call) (
            mendfs_member_latency_seconds > 0.25
            and mendfs_member_latency_seconds > ignoring (address) group_left ()
              10 * quantile without (address) (0.5, mendfs_member_latency_seconds)
            and changes(mendfs_member_latency_seconds[10m]) > 2
          )
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.address }} at {{ $labels.instance }} is ten times slower than the other members."

      # A volume that lacks too many members has no room either, and an alert of its own.
      - alert: MendfsLowSpace
        expr: |
          mendfs_free_bytes / (mendfs_used_bytes + mendfs_free_bytes) < 0.05
          unless ignoring (state) mendfs_state{state="unavailable"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Less than 5% is free at {{ $labels.instance }}. Delete files, or run `mendfs add`."

      # The default interval, and half as much again for the scrub itself.
      - alert: MendfsScrubOverdue
        expr: time() - mendfs_scrubbed_timestamp_seconds > 45 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The volume at {{ $labels.instance }} has had no scrub for 45 days. Run `mendfs scrub`."
