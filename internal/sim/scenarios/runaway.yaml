about: An endless background crawler. Production should be 99.9% prompt and triage 99%, with 99% of the quota used.
agents:
  - {name: crawler, urgency: background, rate: 10, workers: 8}
  - {name: production, urgency: high, rate: 0.2}
  - {name: triage, rate: 0.3}
