# The paper's second figure: output against input SNR, in snr.png.
version: 1
signal: earth
bandlimit: 64
snr: [-10, -5, 0, 5, 10, 15, 20]
realisations: 10
seed: 1
methods:
  - adaptive  # told the noise level, and told nothing
  - optimal
  - optimal-block
  - {method: threshold, nsigma: 3}
  - {method: smooth, kappa: [0.0001, 0.001, 0.01, 0.1, 1]}
