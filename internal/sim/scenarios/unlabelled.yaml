about: The same runaway, but nobody names an urgency. The light agents should be 99% prompt, with 99% of the quota used.
agents:
  - {name: crawler, rate: 10, workers: 8}
  - {name: production, rate: 0.2}
  - {name: triage, rate: 0.3}
