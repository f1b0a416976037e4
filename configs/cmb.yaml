# A CMB-like sky in I, Q, U, seen through a beam, with a mask and uneven noise.
version: 1
signal: ../data/cmb_sky.fits
signal_spectrum: ../data/cmb_spectrum.txt
mask: ../data/cmb_mask.fits.gz
noise_hits: ../data/cmb_hits.fits.gz
noise_rms: [100, 1]  # µK in a pixel with one hit, for I and for Q, U
beam_fwhm: 1.5deg
realisations: 3
seed: 1
methods:
  - {method: wiener, knows: [signal model, noise level]}
  - {method: adaptive, knows: noise level}
  - optimal
  - {method: smooth, fwhm: 1deg}
