version: 1
bandlimit: 4
signal: [earth]
snr: [0.0]
realisations: 2
methods:
- {method: optimal, knows: true signal}
- {method: smooth, knows: nothing, kappa: 0.1}
seed: 0
