# Alert rules for a fleet of steadyloop hosts. Scrape each host's /metrics under the job name "steadyloop".
groups:
  - name: steadyloop-hosts
    rules:
      - alert: SteadyloopDown
        expr: up{job="steadyloop"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, and its loops may have stopped."

      - alert: SteadyloopScanStopped
        expr: steadyloop_scan_running == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The scan on {{ $labels.instance }} has stopped."

      - alert: SteadyloopRestarting
        expr: changes(process_start_time_seconds{job="steadyloop"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting: read its log."

      - alert: SteadyloopStorageFailing
        expr: steadyloop_storage_failing == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its {{ $labels.file }} file: check the disk."

      - alert: SteadyloopNotifyFailing
        expr: steadyloop_notify_failing > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot send its alarms: run steadyloop check --notify."

      - alert: SteadyloopManyRefusals
        expr: increase(steadyloop_refusals_total[10m]) > 100
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses many requests: the audit trail says whose."

      # One alert for a host, since its loops are late together.
      - alert: SteadyloopScansMissed
        expr: >-
          max without (loop) (
            rate(steadyloop_scan_overruns_total[5m])
            / (rate(steadyloop_scans_total[5m]) + rate(steadyloop_scan_overruns_total[5m]))
          ) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A loop on {{ $labels.instance }} misses more than 1% of its scans."

      - alert: SteadyloopScansLate
        expr: >-
          max without (loop) (
            histogram_quantile(0.99, rate(steadyloop_scan_lateness_seconds_bucket[5m])) / steadyloop_period_seconds
          ) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One scan in a hundred on {{ $labels.instance }} is more than half a period late."

  - name: steadyloop-loops
    rules:
      - alert: SteadyloopUrgentAlarm
        expr: steadyloop_alarm_active{priority="high"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.loop }} on {{ $labels.instance }} has the alarm {{ $labels.alarm }}."

      - alert: SteadyloopLastingAlarm
        expr: steadyloop_alarm_active{priority!="high", alarm!~"limit_.*|late_scans|oscillation"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} on {{ $labels.instance }} has had the alarm {{ $labels.alarm }} for 15 minutes."

      # Only with its alarm, so that shelving or disabling that alarm silences this too.
      - alert: SteadyloopCycling
        expr: steadyloop_health_cycling and on (instance, loop) steadyloop_alarm_active{alarm="oscillation"}
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} on {{ $labels.instance }} keeps cycling. The likeliest cause: {{ $labels.cause }}."

      - alert: SteadyloopNoisySensor
        expr: steadyloop_health_noise_exceeded == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.loop }} on {{ $labels.instance }} has more noise than its design allows for."

      - alert: SteadyloopIoErrors
        expr: rate(steadyloop_io_errors_total[5m]) / rate(steadyloop_scans_total[5m]) > 0.01 and steadyloop_fault == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} on {{ $labels.instance }} runs, but its device fails now and then."

      - alert: SteadyloopLimitBroken
        expr: increase(steadyloop_limits_broken_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} on {{ $labels.instance }} broke a tuning limit: check its model and design step."

      - alert: SteadyloopLeftInManual
        expr: steadyloop_mode == 0
        for: 12h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.loop }} on {{ $labels.instance }} has been in manual for 12 hours."
