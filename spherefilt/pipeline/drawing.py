"""The figure of a file: a map, a spectrum, wavelet scales or a filter."""

from collections import deque
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import fast_grid
from spherefilt.io.dataset import Dataset
from spherefilt.io.native import container
from spherefilt.io.native.filter_file import read_filter
from spherefilt.io.native.wavelet_file import read_wavelets
from spherefilt.options import groups
from spherefilt.options.schema import Options
from spherefilt.options.validation import refuse
from spherefilt.pipeline import inputs
from spherefilt.pipeline.describing import map_or_spectrum
from spherefilt.plots.filters import filter_figure
from spherefilt.plots.maps import Panel, map_panels
from spherefilt.plots.spectra import spectrum_figure
from spherefilt.wavelets.scale import convolve

_MAX_PANELS = 24
_SMOOTH = 400  # the band limit of a grid whose pixels do not show


def file_figure(source: Path, options: Options, threads: int) -> Figure:
    title = options.title or source.name
    if kind := container.kind_of(source):
        refuse(
            options, (*groups.BANDLIMIT, *groups.READING, "spectrum_kind", "lmin"), f"on {source}"
        )
        return _filter(source, title) if kind == "filter" else _scales(source, title, threads)
    content = map_or_spectrum(source, options)
    if isinstance(content, Dataset):
        return _map(content, title, options, threads)
    refuse(options, ["lmin"], "on a spectrum")
    curves = {name: power[: options.asked_bandlimit] for name, power in content.columns.items()}
    return spectrum_figure(curves, title=title, unit=content.unit)


def _map(data: Dataset, title: str, options: Options, threads: int) -> Figure:
    field = data.field
    if options.asked_bandlimit or options.lmin:
        field = conversion.to_harmonics(field, inputs.bandlimit_for(data, options), threads=threads)
        shown = np.arange(field.bandlimit) >= options.lmin
        field = Harmonics(alm.scaled(field.values, shown), field.kind)
    name = data.names[0] if len(data.names) == 1 else ""
    panels = [Panel(name, field)]
    return map_panels(panels, title=title, unit=data.unit, frame=data.frame, threads=threads)


def _filter(source: Path, title: str) -> Figure:
    gain = read_filter(source)
    names = ("m ≥ 0", "m ≤ 0") if gain.kind is Kind.COMPLEX else gain.kind.harmonic_names
    return filter_figure(dict(zip(names, gain.gains(), strict=True)), title=title)


def _scales(source: Path, title: str, threads: int) -> Figure:
    """The first orientation of each scale; of very many scales, the finest."""
    data = read_wavelets(source)
    panels: deque[Panel] = deque(maxlen=_MAX_PANELS)
    for scale, band in zip(data.transform.scales, data.bands(), strict=True):
        degrees = scale.tile.nonzero()[0]
        if not len(degrees):
            continue
        name = "Scaling" if scale.j is None else f"j = {scale.j}"
        name += f", ℓ {degrees[0]}–{degrees[-1]}" + (", γ = 0" if scale.directions > 1 else "")
        grid = data.transform.grid(scale)
        if scale.bandlimit < _SMOOTH:
            coarse, grid = grid, fast_grid(_SMOOTH)
            band = convolve(band, scale, coarse, lambda same: same, threads=threads, onto=grid)
        for component, maps in zip(data.kind.harmonic_names, band, strict=True):
            panels.append(Panel(f"{component} {name}".strip(), Map(maps[:1].copy(), grid)))
    return map_panels(list(panels), title=title, unit=data.unit, frame=data.frame, threads=threads)
