budgets:
  - {agent: crawler, cap: 10}
  - {agent: nightly, cap: 11, per: 31d}
  - {scope: "repo:acme/site", cap: 12, per: 24h}
  - {agent: searcher, pool: "*search", cap: 13}
  - {agent: coder, pool: "*/output_tokens", cap: 280, per: 24h}
policies: []
