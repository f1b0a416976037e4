"""Scoring maps that already exist against the clean signal."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from spherefilt.geometry import conversion
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.io.dataset import Dataset
from spherefilt.options.schema import Options
from spherefilt.pipeline import inputs
from spherefilt.pipeline.conditions import Conditions
from spherefilt.pipeline.reporting import decibels
from spherefilt.studies.results import COLUMNS
from spherefilt.studies.study import Row


def score_file(clean: Dataset, path: Path, options: Options, threads: int) -> Row:
    """A row of results for one estimate, scored on the pixels that it and the signal both have."""
    estimate = inputs.load_beside(path, options, options.field)
    truth, found = _comparable(clean, estimate, options, threads)
    if options.mask is not None:
        seen = Conditions.of(options, inputs.Target.of(estimate, found.bandlimit), threads)
        assert seen.grid is not None and seen.mask is not None
        truth, found = (
            conversion.to_map(each, seen.grid, threads=threads)
            if isinstance(each, Harmonics)
            else each
            for each in (truth, found)
        )
        found = replace(found, values=np.where(seen.mask > 0, found.values, np.nan))
    error = found.values - truth.values
    scored = replace(truth, values=np.where(np.isnan(error), 0, truth.values))
    snr = decibels(conversion.energy(scored), conversion.energy(replace(truth, values=error)))
    known = {"signal": Path(clean.source).name, "method": str(path), "snr_out_db": snr}
    return {**dict.fromkeys(COLUMNS), **known}


def _comparable(
    clean: Dataset, estimate: Dataset, options: Options, threads: int
) -> tuple[Field, Field]:
    """Both as pixels where one has holes, and otherwise as coefficients of one band limit."""
    truth, found = clean.field, estimate.field
    bandlimit = inputs.bandlimit_for(clean, options)
    target = inputs.Target.of(clean, min(bandlimit, found.bandlimit))
    if isinstance(found, Map) and found.kind is truth.kind:
        inputs.check_frame(estimate, target)
        factor = inputs.unit_factor(estimate.source, estimate.unit, target, power=False)
        found = replace(found, values=found.values * factor)
        if target.grid == found.grid and not options.asked_bandlimit:
            return truth, found
        if np.isnan(found.values).any():
            whole = conversion.to_harmonics(truth, bandlimit, threads=threads)
            return conversion.to_map(whole, found.grid, threads=threads), found
    return (
        inputs.harmonics_for(clean, target, options, threads),
        inputs.harmonics_for(estimate, target, options, threads),
    )
