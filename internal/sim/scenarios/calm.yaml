about: Three agents whose work fits. None should be held.
agents:
  - {name: a, rate: 0.28}
  - {name: b, rate: 0.28}
  - {name: c, rate: 0.28}
