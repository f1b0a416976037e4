"""What the output's header must say anew, after what a method has done."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace

from spherefilt.geometry.fields import Map
from spherefilt.io import cutouts
from spherefilt.io.dataset import Beam, Dataset
from spherefilt.options.schema import Options
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.parsers import radians

log = logging.getLogger(__name__)

_PER_BEAM = re.compile(r"(?i)/\s*(beam|bm)\b|[ .*]beam(\^|\*\*)?\(?-1\)?")
_GONE = 0.2  # of a beam's width: what is left when the width removed was given to within 2%


def kept_true(clean: Dataset, options: Options, method: str, *, deconvolved: bool) -> Dataset:
    """The result with the beam that it now has, and with values per beam in terms of that one."""
    carries = clean.variance is not None or clean.hits is not None
    if carries and isinstance(clean.field, Map):
        log.info(f"{clean.source}: errors that are copied to the output describe the input")
    if not (change := _added_width(options, method, deconvolved=deconvolved)):
        return clean
    if not clean.beam:
        if _PER_BEAM.search(clean.unit):
            log.warning(
                f"{clean.source} states no BMAJ, so the output stays in {clean.unit} of the "
                "input's beam, which is no longer its own"
            )
        return clean
    major, minor, angle = clean.beam
    if minor**2 + change > (_GONE * minor) ** 2:
        beam = math.sqrt(major**2 + change), math.sqrt(minor**2 + change), angle
        output = replace(clean, beam=beam)
        said = f"BMAJ and BMIN become {_angle(beam[0])} and {_angle(beam[1])}"
    else:
        per = "/pixel" if cutouts.patch_of(clean) else "/sr"
        output = replace(clean, beam=None, unit=_PER_BEAM.sub(per, clean.unit))
        said = "the beam is removed, and with it BMAJ, BMIN and BPA"
    if (factor := gain(clean, output)) != 1:
        output = output.with_field(replace(clean.field, values=clean.field.values * factor))
        said += f"; values are multiplied by {factor:.4g} to keep fluxes, in {output.unit}"
    log.info(f"{clean.source}: {said}")
    return output


def check_shared(data: Dataset, layers: Sequence[Dataset], options: Sequence[Options]) -> None:
    """Refuse layers that would end in different units per beam, under their file's one header."""
    pairs = zip(layers, options, strict=True)
    ends = {(a.unit, _added_width(b, "joint", deconvolved=not b.keep_beam)) for a, b in pairs}
    if data.beam and len(ends) > 1 and any(x and _PER_BEAM.search(unit) for unit, x in ends):
        raise InputError(
            f"{data.source} has values per beam and one BMAJ, which could not describe its layers "
            "once their beams or units differ; give --keep-beam, or a file for each layer."
        )


def shared(data: Dataset, cleans: Sequence[Dataset]) -> Dataset:
    """A file with the beam and unit that `kept_true` has given its layers."""
    if len({each.beam for each in cleans}) > 1:
        log.warning(f"{data.source}: its layers are left with different beams, so none is stated")
        return replace(data, beam=None)
    if not cleans or cleans[0].beam == data.beam:
        return data
    unit = cleans[0].unit if _PER_BEAM.search(data.unit) else data.unit
    return replace(data, beam=cleans[0].beam, unit=unit)


def gain(noisy: Dataset, clean: Dataset) -> float:
    """What `kept_true` has multiplied the values by."""
    if not (noisy.beam and _PER_BEAM.search(noisy.unit)):
        return 1.0
    if clean.beam:
        return _area(clean.beam) / _area(noisy.beam)
    patch = cutouts.patch_of(clean)
    return (patch.height * patch.width / patch.size if patch else 1) / _area(noisy.beam)


def _added_width(options: Options, method: str, *, deconvolved: bool) -> float:
    """What is added to the square of the beam's FWHM. A beam from a file is the whole beam."""
    if method == "smooth":
        fwhm = options.settings.get("fwhm")
        return radians(fwhm) ** 2 if fwhm else 16 * math.log(2) * options.settings["kappa"]
    if deconvolved and options.beam_fwhm:
        return -(radians(options.beam_fwhm) ** 2)
    return -math.inf if deconvolved and options.beam is not None else 0


def _area(beam: Beam) -> float:
    """The solid angle of a Gaussian."""
    return math.pi * beam[0] * beam[1] / (4 * math.log(2))


def _angle(angle: float) -> str:
    degrees = math.degrees(angle)
    return f"{degrees:.4g}°" if degrees >= 1 else f"{3600 * degrees:.4g}″"
