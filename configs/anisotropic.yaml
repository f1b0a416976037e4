# Noise whose variance changes a hundredfold about a tilted axis. Every filter is told the
# Earth's spectrum and the noise model, and none the true signal.
version: 1
signal: earth
bandlimit: 32
snr: 0
noise_variance: ../data/tilted_variance.fits
realisations: 200
seed: 1
methods:
  - {method: optimal, knows: signal model, isotropic: true}
  - {method: optimal, knows: signal model}
  - {method: optimal-block, knows: signal model}
  - {method: wiener, knows: signal model}
