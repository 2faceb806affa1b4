# Alert rules for Prometheus. They expect the scrape job to be called sigrelay.
groups:
  - name: sigrelay
    rules:
      - alert: SigrelayUnreachable
        expr: up{job="sigrelay"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer" }
      - alert: SigrelayCriticalAlarm
        expr: sigrelay_alarms{severity="critical"} > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has a critical alarm: see ctl alarms" }
      - alert: SigrelayLinksetDown
        expr: sigrelay_linkset_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Linkset {{ $labels.linkset }} carries no traffic" }
      # A standby ASP carries no traffic either, so this is for a link that did within the hour.
      - alert: SigrelayLinkLost
        expr: sigrelay_link_up == 0 and max_over_time(sigrelay_link_up[1h]) == 1
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "Link {{ $labels.link }} has left service: see ctl link" }
      - alert: SigrelayPathDown
        expr: sigrelay_path_up == 0 and on (instance, link) sigrelay_link_up == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Link {{ $labels.link }} has lost its path to {{ $labels.remote }}" }
      - alert: SigrelayInterfaceDown
        expr: sigrelay_interface_up == 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.address }} carries no traffic" }
      - alert: SigrelayLoss
        expr: rate(sigrelay_msus_dropped_total{reason!~"screened|unreadable|rate_limited"}[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "MSUs are dropped as {{ $labels.reason }}: see ctl drops" }
      - alert: SigrelayCongestion
        expr: sigrelay_linkset_congestion_level > 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "Linkset {{ $labels.linkset }} is congested" }
      # Each of a mated pair must be able to carry the whole load.
      - alert: SigrelayWorkerBusy
        expr: rate(sigrelay_worker_busy_seconds_total[5m]) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Worker {{ $labels.worker }} is over half busy" }
