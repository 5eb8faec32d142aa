# Every section and every setting, for Zoë's team.
agents:
  - {match: "ci-*", role: ci, env: dev, priority: 10, urgency: normal, max_urgency: normal}
  - match: release
    role: prod
    urgency: high
  - {match: "dependabot[bot]", max_urgency: background}
workloads:
  - {id: search_hydrate, pools: {search: 1, core: 30}}
identities:
  - {match: "bot-*", owner: acme, fallbacks: [app, spare]}
budgets:
  - {agent: explorer, pool: core, cap: 30%}
  - {agent: build, reserve: 20%}
  - workload: "scan-*"
    pool: graphql
    cap: 1500
  - {identity: app, pool: search, cap: 12.5%, reserve: 2}
secondary:
  enabled: true
  in_flight: 50
business_hours:
  zone: Europe/Berlin
  days: Mon-Fri
  from: "08:30"
  to: "18:00"
policies:
  - id: freeze
    scope: "org:acme"
    type: hard
    rules:
      - name: no-ci-writes
        condition: "request.is_write and agent.role == 'ci'"
        action: deny
        priority: 100
      - name: shed
        condition: system.status == 'warning' and intent.urgency == 'background'
        action: deny
        params: {retry: true}
  - id: dev
    scope: "env:dev"
    type: soft
    rules:
      - name: slow
        condition: "pool.utilization > 0.5"
        action: shape
        params:
          algorithm: linear
          factor: 2.5
  - id: relief
    scope: "pool:graphql"
    rules:
      - {name: copy, condition: "risk.level >= 'high'", action: degrade, params: {max_age: 2m}}
      - {name: spare, condition: "pool.remaining == 0", action: switch, priority: 1}
