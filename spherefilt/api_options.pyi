# Written by `make stubs` from the schema of options. Do not edit.
# ruff: noqa: E501
# fmt: off
from collections.abc import Sequence
from os import PathLike
from typing import Literal, TypedDict

from spherefilt.api import Filter, Input

class Read(TypedDict, total=False):
    field: str | int | Sequence[str | int] | None
    'Column or variable to read; Q,U or I,Q,U for polarisation.'
    index: int | None
    'Place along a time or level axis, from 0.'
    grid: Literal['healpix', 'gl', 'mw', 'cc', 'fejer1', 'dh', 'flat', 'alm'] | None
    'Grid of a NumPy array: healpix, gl, mw, cc, fejer1, dh, flat or alm.'
    ordering: Literal['ring', 'nested', 'nest'] | None
    "HEALPix ordering, overriding the file's."
    normalization: Literal['4pi', 'schmidt', 'ortho', 'unnorm'] | None
    'Of text coefficients: 4pi, schmidt, ortho or unnorm.'
    normalisation: Literal['4pi', 'schmidt', 'ortho', 'unnorm'] | None
    'The same as `normalization`.'
    threads: int | None
    'Threads in each process. Default: the cores that this job may use.'

class Denoise(TypedDict, total=False):
    uncertainty: bool | None
    "Put the error's standard deviation in each pixel in the result."
    draws: bool | None
    'Put maps drawn from the posterior in the result, each made when it is asked for.'
    uncertainty_draws: int | None
    'How many `draws` (16), or simulations for `uncertainty`. Default: 64.'
    seed: int | None
    'Seed of the random draws. Default: 0.'
    inpaint: bool | None
    'Fill masked and missing pixels with the estimate.'
    noise_power: float | Sequence[float] | None
    'White noise: variance of each harmonic coefficient.'
    noise_rms: float | Sequence[float] | None
    'Noise rms in each pixel; X,Y for I and for Q, U.'
    noise_spectrum: Input | None
    'Power spectrum of the noise.'
    noise_variance: Input | None
    'Noise variance in each pixel.'
    noise_samples: Input | Sequence[Input] | None
    'Maps of noise alone, such as a half-difference.'
    noise_covariance: Input | None
    'As `signal_covariance`.'
    noise_hits: Input | None
    'Hit count: the rms is `noise_rms`, or an estimate, over √hits.'
    noise: Literal['poisson', 'gaussian'] | None
    'The kind of noise; counts are poisson.'
    exposure: Input | None
    'For counts: the exposure, on any grid.'
    splits: bool | None
    'The maps are splits of one sky with independent noise; write one map.'
    despike: bool | None
    'Remove isolated spikes, which are otherwise kept as sources.'
    mask: Input | None
    '1 where seen and 0 where not; values between weigh.'
    beam: Input | Sequence[Input] | None
    "The beam's amplitude at each degree, or an image of the PSF; with `joint`, a pattern."
    beam_fwhm: str | Sequence[str] | None
    'Gaussian beam, as 5arcmin; A,B,… with `joint`.'
    pixel_window: Input | None
    'A HEALPix pixel window; it joins the beam.'
    keep_beam: bool | None
    'Leave the beam in the output, which is otherwise deconvolved.'
    signal_spectrum: Input | None
    'Power spectrum of the signal.'
    signal_template: Input | None
    'A map s; the covariance is s·sᴴ.'
    signal_samples: Input | Sequence[Input] | None
    'Maps drawn from the signal; quote the pattern.'
    signal_covariance: Input | None
    'L²×L² .npy (index ℓ²+ℓ+m), its diagonal, or blocks in .npz.'
    spectrum_kind: Literal['cl', 'dl'] | None
    'Whether text spectra hold C_ℓ or ℓ(ℓ+1)·C_ℓ/2π.'
    method: Literal['adaptive', 'optimal', 'optimal-block', 'wiener', 'threshold', 'smooth'] | None
    'adaptive, optimal, optimal-block, wiener, threshold, smooth. Default: adaptive; with a signal model, optimal, or wiener if there is a mask or a variance map.'
    joint: bool | None
    'Denoise the maps, columns or layers together, as one stack.'
    filter: Filter | str | PathLike[str] | None
    'Apply a filter made by `design_filter`.'
    keep_below: int | None
    'Leave degrees ℓ < N unfiltered; 2 frees monopole and dipole. Default: 0.'
    low_degrees: str | PathLike[str] | Sequence[str | PathLike[str]] | None
    'Put in the geocentre of TN-13, or C20 and C30 of TN-14.'
    baseline: str | None
    "Give gravity as water, whose mean over START/END, or over 'all', is zero."
    no_network: bool | None
    'For adaptive: leave out the learnt stage.'
    isotropic: bool | None
    'For optimal: average both models over each degree.'
    tolerance: float | None
    'For wiener: the relative error. Default: 0.0001.'
    max_iterations: int | None
    'For wiener: when to give up. Default: 10000.'
    nsigma: float | None
    'For threshold: the level, in noise rms. Default: 3.'
    rule: Literal['hard', 'soft'] | None
    'For threshold. Default: hard.'
    dilation: float | None
    'Ratio between wavelet scales. Default: 2.'
    j_min: int | None
    'First wavelet scale. Default: 0.'
    directions: int | None
    'Wavelet orientations. Default: 1, axisymmetric.'
    sampling: Literal['gl', 'mw'] | None
    'Grid of the coefficients. Default: gl.'
    full_resolution: bool | None
    'Sample every scale at the full band limit.'
    kappa: float | None
    'For smooth: the gain is exp(−ℓ(ℓ+1)·K).'
    fwhm: str | None
    "For smooth: the kernel's width, such as 10deg."
    bandlimit: int | None
    'Use degrees ℓ < L. Default: all that the input holds.'
    L: int | None
    'The same as `bandlimit`.'
    lmax: int | None
    'Highest degree, L − 1.'
    field: str | int | Sequence[str | int] | None
    'Column or variable to read; Q,U or I,Q,U for polarisation.'
    index: int | None
    'Place along a time or level axis, from 0.'
    grid: Literal['healpix', 'gl', 'mw', 'cc', 'fejer1', 'dh', 'flat', 'alm'] | None
    'Grid of a NumPy array: healpix, gl, mw, cc, fejer1, dh, flat or alm.'
    ordering: Literal['ring', 'nested', 'nest'] | None
    "HEALPix ordering, overriding the file's."
    normalization: Literal['4pi', 'schmidt', 'ortho', 'unnorm'] | None
    'Of text coefficients: 4pi, schmidt, ortho or unnorm.'
    normalisation: Literal['4pi', 'schmidt', 'ortho', 'unnorm'] | None
    'The same as `normalization`.'
    threads: int | None
    'Threads in each process. Default: the cores that this job may use.'

class DesignFilter(TypedDict, total=False):
    joint: bool | None
    'Learn the filter from the monthly gravity fields in `source`.'
    method: Literal['adaptive', 'optimal', 'optimal-block', 'wiener', 'threshold', 'smooth'] | None
    'optimal (the default) or optimal-block.'
    isotropic: bool | None
    'For optimal: average both models over each degree.'
    signal_spectrum: Input | None
    'Power spectrum of the signal.'
    signal_template: Input | None
    'A map s; the covariance is s·sᴴ.'
    signal_samples: Input | Sequence[Input] | None
    'Maps drawn from the signal; quote the pattern.'
    signal_covariance: Input | None
    'L²×L² .npy (index ℓ²+ℓ+m), its diagonal, or blocks in .npz.'
    spectrum_kind: Literal['cl', 'dl'] | None
    'Whether text spectra hold C_ℓ or ℓ(ℓ+1)·C_ℓ/2π.'
    noise_power: float | Sequence[float] | None
    'White noise: variance of each harmonic coefficient.'
    noise_rms: float | Sequence[float] | None
    'Noise rms in each pixel; X,Y for I and for Q, U.'
    noise_spectrum: Input | None
    'Power spectrum of the noise.'
    noise_variance: Input | None
    'Noise variance in each pixel.'
    noise_samples: Input | Sequence[Input] | None
    'Maps of noise alone, such as a half-difference.'
    noise_covariance: Input | None
    'As `signal_covariance`.'
    noise_hits: Input | None
    'Hit count: the rms is `noise_rms`, or an estimate, over √hits.'
    beam: Input | Sequence[Input] | None
    "The beam's amplitude at each degree, or an image of the PSF; with `joint`, a pattern."
    beam_fwhm: str | Sequence[str] | None
    'Gaussian beam, as 5arcmin; A,B,… with `joint`.'
    pixel_window: Input | None
    'A HEALPix pixel window; it joins the beam.'
    bandlimit: int | None
    'Use degrees ℓ < L. Default: all that the input holds.'
    L: int | None
    'The same as `bandlimit`.'
    lmax: int | None
    'Highest degree, L − 1.'
    like: Input | None
    'A map of the grid and kind that the filter is for.'
    field: str | int | Sequence[str | int] | None
    'Column or variable to read; Q,U or I,Q,U for polarisation.'
    index: int | None
    'Place along a time or level axis, from 0.'
    grid: Literal['healpix', 'gl', 'mw', 'cc', 'fejer1', 'dh', 'flat', 'alm'] | None
    'Grid of a NumPy array: healpix, gl, mw, cc, fejer1, dh, flat or alm.'
    ordering: Literal['ring', 'nested', 'nest'] | None
    "HEALPix ordering, overriding the file's."
    normalization: Literal['4pi', 'schmidt', 'ortho', 'unnorm'] | None
    'Of text coefficients: 4pi, schmidt, ortho or unnorm.'
    normalisation: Literal['4pi', 'schmidt', 'ortho', 'unnorm'] | None
    'The same as `normalization`.'
    threads: int | None
    'Threads in each process. Default: the cores that this job may use.'

class WaveletTransform(TypedDict, total=False):
    filter: Filter | str | PathLike[str] | None
    'Apply a filter made by `design_filter`.'
    bandlimit: int | None
    'Use degrees ℓ < L. Default: all that the input holds.'
    L: int | None
    'The same as `bandlimit`.'
    lmax: int | None
    'Highest degree, L − 1.'
    dilation: float | None
    'Ratio between wavelet scales. Default: 2.'
    j_min: int | None
    'First wavelet scale. Default: 0.'
    directions: int | None
    'Wavelet orientations. Default: 1, axisymmetric.'
    sampling: Literal['gl', 'mw'] | None
    'Grid of the coefficients. Default: gl.'
    full_resolution: bool | None
    'Sample every scale at the full band limit.'
    field: str | int | Sequence[str | int] | None
    'Column or variable to read; Q,U or I,Q,U for polarisation.'
    index: int | None
    'Place along a time or level axis, from 0.'
    grid: Literal['healpix', 'gl', 'mw', 'cc', 'fejer1', 'dh', 'flat', 'alm'] | None
    'Grid of a NumPy array: healpix, gl, mw, cc, fejer1, dh, flat or alm.'
    ordering: Literal['ring', 'nested', 'nest'] | None
    "HEALPix ordering, overriding the file's."
    normalization: Literal['4pi', 'schmidt', 'ortho', 'unnorm'] | None
    'Of text coefficients: 4pi, schmidt, ortho or unnorm.'
    normalisation: Literal['4pi', 'schmidt', 'ortho', 'unnorm'] | None
    'The same as `normalization`.'
    threads: int | None
    'Threads in each process. Default: the cores that this job may use.'

class InverseWaveletTransform(TypedDict, total=False):
    threads: int | None
    'Threads in each process. Default: the cores that this job may use.'
