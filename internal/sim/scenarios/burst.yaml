about: A quick job that fits, beside steady triage. The job should take at most 1.05 times as long as ungoverned.
agents:
  - {name: job, rate: 10, workers: 4, calls: 1500, start: 5m}
  - {name: triage, rate: 0.28}
