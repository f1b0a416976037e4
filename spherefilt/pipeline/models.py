"""Signal and noise models, from the options that name them."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.covariance import matrices
from spherefilt.covariance.base import Covariance
from spherefilt.covariance.samples import Samples, Template
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Kind
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid
from spherefilt.io import units
from spherefilt.io.dataset import Dataset
from spherefilt.io.numpy.covariances import read_covariance
from spherefilt.io.spectra.reading import Spectrum, read_spectrum
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.noise.model import Noise
from spherefilt.options import groups
from spherefilt.options.schema import Options, Source
from spherefilt.pipeline import stated_errors
from spherefilt.pipeline.inputs import Target, harmonics_for, sample_sources, unit_factor
from spherefilt.runtime import limits
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.option import flag_of

log = logging.getLogger(__name__)

_CMB_KELVIN = 2.7255
_SPECTRA = {Kind.QU: ("EE", "BB"), Kind.VECTOR: ("EE", "BB"), Kind.IQU: ("TT", "EE", "BB")}


def real_bandlimit(grid: Grid | None, bandlimit: int) -> int:
    """The band limit on the real sphere that a grid's own stands for."""
    return math.ceil(grid.multipoles(bandlimit)[-1]) + 1 if grid else bandlimit


def signal_model(options: Options, target: Target, threads: int) -> Covariance | None:
    return _model(options.chosen(groups.SIGNAL_MODELS), options, target, threads)


def noise_model(options: Options, target: Target, threads: int, mask: Array | None) -> Noise | None:
    """The model that the options give in harmonic space, if any."""
    if options.noise_power:
        power = stated_errors.per_component(options.noise_power, target.kind, "--noise-power")
        power /= target.grid.share if target.grid else 1
        white = Isotropic.white(power, target.kind.on(target.grid), target.bandlimit)
        return CorrelatedNoise(white.scaled(_share(target)))
    name = options.chosen([each for each in groups.NOISE_MODELS if each != "noise_variance"])
    covariance = _model(name, options, target, threads, mask)
    return CorrelatedNoise(covariance) if covariance else None


def coefficient_errors(data: Dataset, target: Target) -> Noise | None:
    """The errors that a file of coefficients carries."""
    if data.variance is None or not data.variance.any():
        return None
    variance = alm.resized(data.variance, target.bandlimit).astype(float)
    return CorrelatedNoise(Diagonal(variance, target.kind))


def spectrum_of(source: Source, options: Options) -> Spectrum:
    if isinstance(source, Path):
        kind: Any = options.spectrum_kind
        return read_spectrum(source, kind)
    rows = np.atleast_2d(np.asarray(source, float))
    if rows.ndim > 2 or len(rows) > 4 or not np.isfinite(rows).all() or (rows[:3] < 0).any():
        raise InputError(
            "A spectrum array holds finite C_ℓ from ℓ = 0, with rows TT, EE, BB, TE if it has "
            "several, and no negative power."
        )
    return Spectrum(dict(zip(("TT", "EE", "BB", "TE"), rows, strict=False)))


def matrices_of(source: Source) -> Any:
    return read_covariance(source) if isinstance(source, Path) else np.asarray(source)


def _model(
    name: str | None, options: Options, target: Target, threads: int, mask: Array | None = None
) -> Covariance | None:
    if name is None:
        return None
    source = getattr(options, name)
    match name.partition("_")[2]:
        case "spectrum":
            return _isotropic(spectrum_of(source, options), target)
        case "template":
            return Template(harmonics_for(source, target, options, threads).values, target.kind)
        case "samples":
            sources = sample_sources(source)
            size = 16 * len(sources) * target.kind.components * target.bandlimit**2
            limits.check_memory(size, f"Holding the {len(sources)} maps of {flag_of(name)}")
            fields = (harmonics_for(each, target, options, threads, mask) for each in sources)
            return Samples.of(fields, target.kind)
        case _:
            label = str(source) if isinstance(source, Path) else flag_of(name)
            return matrices.from_matrices(matrices_of(source), target.kind, target.bandlimit, label)


def _isotropic(spectrum: Spectrum, target: Target) -> Isotropic:
    for note in spectrum.notes:
        log.info(f"{spectrum.source}: {note}")
    columns, bandlimit = spectrum.columns, real_bandlimit(target.grid, target.bandlimit)
    only = next(iter(columns)) if len(columns) == 1 else "TT"
    names = _SPECTRA.get(target.kind, (only,) * target.kind.components)
    if len(columns) == 1:
        if target.kind.has_spin:
            log.warning(f"{spectrum.source}: its one spectrum is used for {' and '.join(names)}")
        columns = dict.fromkeys(names, columns[only])
    elif "BB" in names and "BB" not in columns and "EE" in columns:
        log.info(f"{spectrum.source}: it has no BB, which was taken as 0")
        columns = {**columns, "BB": 0 * columns["EE"]}
    if missing := [name for name in names if name not in columns]:
        raise InputError(f"{spectrum.source} has no {missing[0]} spectrum, which these data need.")
    if (held := len(columns[names[0]])) < bandlimit:
        raise InputError(
            f"{spectrum.source} ends at ℓ = {held - 1}, short of the band limit {bandlimit}; "
            f"pass --lmax {held - 1}, or give a longer spectrum."
        )
    power = np.stack([columns[name][:bandlimit] for name in names]) * target.kind.support(bandlimit)
    te = _cross(columns, power, spectrum.source) if target.kind is Kind.IQU else None
    factor = unit_factor(spectrum.source, spectrum.unit, target, power=True)
    if spectrum.relative:
        factor = _cmb_power(spectrum.source, target)
    if isinstance(target.grid, FlatGrid):
        power, te = target.grid.power(power, target.bandlimit), None
        if target.kind.has_spin:
            power[-2:] = power[-2:].mean(axis=0)  # over all directions, Q and U share E and B
    return Isotropic(power, target.kind.on(target.grid), te).scaled(factor * _share(target))


def _cmb_power(source: str, target: Target) -> float:
    """What turns a power of ΔT/T into the square of the target's unit."""
    factor = units.power_factor("K_CMB^2", target.unit)
    if factor is None:
        log.warning(
            f"{source}: it is dimensionless and the data name no unit of CMB temperature, so they "
            "are taken as ΔT/T; if they are in µK, run CLASS with 'format = camb'"
        )
        return 1.0
    log.info(f"{source}: converted from ΔT/T to {target.unit}, with T = {_CMB_KELVIN} K")
    return factor * _CMB_KELVIN**2


def _cross(columns: dict[str, Array], power: Array, source: str) -> Array | None:
    if "TE" not in columns:
        return None
    te, bound = columns["TE"][: power.shape[1]], np.sqrt(power[0] * power[1])
    if len(degrees := np.flatnonzero(np.abs(te[2:]) > 1.001 * bound[2:])):
        raise InputError(
            f"{source}: TE² exceeds TT·EE at ℓ = {degrees[0] + 2}, so the covariance is not "
            "positive semi-definite; check the order of its columns."
        )
    return np.clip(te, -bound, bound)


def _share(target: Target) -> float:
    """Users state the variance of a complex value, and each of its parts has half."""
    return 0.5 if target.kind is Kind.COMPLEX else 1.0
