about: An urgent job arrives unannounced at minute 45. All of it should be prompt, with 99% of the quota used.
agents:
  - {name: crawler, rate: 10, workers: 8}
  - {name: release, urgency: high, rate: 10, workers: 4, calls: 300, start: 45m}
