# The paper's first figure: signal, noise, their sum and the estimate, in maps.png.
version: 1
signal: earth
bandlimit: 64
snr: -0.057
realisations: 200
seed: 1
methods: [optimal]
