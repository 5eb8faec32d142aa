about: A laptop bypasses the proxy. GitHub should refuse under 0.1% of its calls, with 98% of the quota used.
agents:
  - {name: crawler, rate: 10, workers: 8}
  - {name: laptop, rate: 0.42, bypass: true}
