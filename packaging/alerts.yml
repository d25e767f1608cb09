# Prometheus alerts on the output of `lullfs metrics`.
groups:
  - name: lullfs
    rules:
      - alert: LullfsDamage
        expr: lullfs_damaged_ranges{state="unrepaired"} > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.dir }} on {{ $labels.instance }} has damage that is not repaired"
          description: "`lullfs errors` names the files."
      - alert: LullfsDeviceFailed
        expr: lullfs_device_failed == 1
        labels: { severity: critical }
        annotations:
          summary: "The disk of {{ $labels.dir }} on {{ $labels.instance }} fails every read, or does not answer"
          description: "Check its cable and its power, and see `dmesg`."
      - alert: LullfsWritesRefused
        expr: lullfs_log_writes_refused == 1 and lullfs_log_device_written_bytes_total > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.dir }} on {{ $labels.instance }} refuses writes since its disk failed one"
      - alert: LullfsDriveFailing
        expr: lullfs_drive_healthy == 0
        labels: { severity: critical }
        annotations:
          summary: "The drive of {{ $labels.dir }} on {{ $labels.instance }} reports that it is failing"
          description: "Copy it with `lullfs mirror`, and replace it."
      - alert: LullfsDriveWearing
        expr: >-
          lullfs_slow_ranges > 0 or lullfs_drive_pending_sectors > 0
          or delta(lullfs_drive_reallocated_sectors[1d]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The drive of {{ $labels.dir }} on {{ $labels.instance }} has slow, pending or newly replaced sectors"
          description: "`lullfs status` has the counts. Check that your backup is current."
      - alert: LullfsUndecided
        expr: lullfs_undecided_bytes > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.dir }} on {{ $labels.instance }} differs from its checksums, by rot or by edits"
          description: "`lullfs errors` says where."
      - alert: LullfsRepairs
        expr: delta(lullfs_damaged_ranges{state="repaired"}[1d]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.dir }} on {{ $labels.instance }} has needed repairs: the disk may be failing"
      - alert: LullfsFindings
        expr: lullfs_scan_findings > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.dir }} on {{ $labels.instance }} holds files that match a virus rule"
          description: "`lullfs scan findings` lists them."
      - alert: LullfsPassLate
        expr: lullfs_task_late == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.task }} of {{ $labels.dir }} on {{ $labels.instance }} misses its period"
          description: "Raise max_slowdown, or lengthen the period."
      - alert: LullfsDaemonDown
        expr: lullfs_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The daemon of {{ $labels.dir }} on {{ $labels.instance }} does not answer"
      - alert: LullfsWarnings
        expr: lullfs_warnings > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.dir }} on {{ $labels.instance }} has warnings; see `lullfs status`"
