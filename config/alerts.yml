# Example Prometheus rules. They expect every daemon to be scraped by a job named cachedaemon.
groups:
  - name: cachedaemon
    rules:
      - alert: CachedaemonDown
        expr: up{job="cachedaemon"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: CachedaemonNotReady
        expr: cachedaemon_ready == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} runs, but is not ready; see `cachedaemon doctor`"

      - alert: CachedaemonTrouble
        expr: cachedaemon_troubles > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a lasting trouble; `cachedaemon stats` names it"

      - alert: CachedaemonDevicesOffTheSharedLink
        expr: >
          cachedaemon_origin_connected_devices{link="https"}
          / ignoring(link) sum without(link) (cachedaemon_origin_connected_devices) > 0.25
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of the devices use HTTPS; see `cachedaemon origin devices`

      - alert: CachedaemonFillingCostsMoreThanItSaves
        expr: >
          sum without(kind) (increase(cachedaemon_origin_sent_bytes_total[7d]))
          > ignoring(scheme) 2 * increase(cachedaemon_origin_baseline_bytes_total{scheme="no_cache"}[7d])
        for: 1d
        labels: {severity: info}
        annotations:
          summary: With filling, the link carries twice what was asked for; set a fill-budget

      - alert: CachedaemonCacheNotFilling
        expr: max_over_time(cachedaemon_device_cache_bytes[1d]) < 0.5 * cachedaemon_device_cache_target_bytes
        for: 3d
        labels: {severity: warning}
        annotations:
          summary: "The cache of {{ $labels.instance }} stays under half full; check its off-peak window"

      - alert: CachedaemonCacheRotting
        expr: increase(cachedaemon_device_faults_total{kind="rotten_cell"}[1d]) > 10
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} keeps damaging the cache"

      - alert: CachedaemonRelayDropping
        expr: >
          rate(cachedaemon_relay_dropped_bytes_total[15m])
          > 0.05 * rate(cachedaemon_relay_sent_bytes_total[15m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Children of {{ $labels.instance }} cannot keep up"
