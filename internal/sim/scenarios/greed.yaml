about: More workers should not win more quota. Jain's index should be 0.98, nobody unserved for 60 s, and 99% of the quota used.
agents:
  - {name: one, rate: 0.4, workers: 1}
  - {name: another, rate: 0.4, workers: 1}
  - {name: two, rate: 0.8, workers: 2}
  - {name: eight, rate: 3.2, workers: 8}
  - {name: twenty, rate: 8, workers: 20}
