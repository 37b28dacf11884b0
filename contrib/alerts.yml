# Prometheus alert rules. They assume that the scrape job is named routepilot.
groups:
  - name: routepilot
    rules:
      - alert: RoutepilotDown
        expr: up{job="routepilot"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "routepilot does not answer, so the site may be on plain BGP"
      - alert: RoutepilotSessionDown
        expr: routepilot_session_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "No BGP session with router {{ $labels.router }}"
      - alert: RoutepilotLinkDown
        expr: routepilot_link_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Link {{ $labels.link }} is down"
      - alert: RoutepilotLinkLossy
        expr: routepilot_link_loss_ratio > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Link {{ $labels.link }} loses over 5% of its probes"
      - alert: RoutepilotUnsteerable
        expr: routepilot_destinations_unsteerable > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} destinations cannot be steered; see routepilot status"
      - alert: RoutepilotMovesUndone
        expr: increase(routepilot_moves_undone_total[2h]) > 2
        labels:
          severity: warning
        annotations:
          summary: "Moves keep failing their check ({{ $labels.cause }}); see routepilot status"
      - alert: RoutepilotFlapping
        expr: sum without (reason) (increase(routepilot_moves_total[1h])) > 10 * routepilot_destinations
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Destinations move over ten times an hour on average"
      - alert: RoutepilotHistoryFailing
        expr: routepilot_history_failing == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The history cannot be written; is the disk full?"
