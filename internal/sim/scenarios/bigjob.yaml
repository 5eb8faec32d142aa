about: One job needs 70% of the pool at once. It should take at most 1.05 times as long as ungoverned.
agents:
  - {name: job, rate: 10, workers: 4, calls: 3500}
