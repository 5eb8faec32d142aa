about: A laptop past the proxy empties the pool in a moment, between two calls of a job. The job should finish.
resource: search
limit: 30
window: 1m
windows: 3
agents:
  - {name: release, rate: 0.2, workers: 1, calls: 8, runs: 1}
  - {name: laptop, rate: 100, workers: 10, calls: 40, runs: 1, start: 12s, bypass: true, runaway: true}
