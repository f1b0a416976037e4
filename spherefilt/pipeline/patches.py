"""Whether a cutout is worked on as a flat patch or on the whole sphere."""

import logging

from spherefilt.geometry import projections
from spherefilt.io import cutouts
from spherefilt.io.dataset import Dataset
from spherefilt.options import groups
from spherefilt.options.schema import Options, Source
from spherefilt.options.validation import can_be_flat
from spherefilt.pipeline import beams, inputs
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.option import flag_of

log = logging.getLogger(__name__)

_IN_ANGLES = (
    *groups.BANDLIMIT,
    *groups.BEAM_MODELS,
    *("fwhm", "kappa", "keep_below", "signal_spectrum", "noise_spectrum", "noise_power"),
)
_AFFORDABLE = 2048  # the nside up to which the whole sphere is used if it serves better


def load_to_denoise(source: Source, options: Options, stack: int = 0) -> Dataset:
    """The data, as a patch if they are one and all that the options ask for can be done on it."""
    if not can_be_flat(options):
        return inputs.load_anywhere(source, options, stack)
    data = inputs.load(source, options, flat=True, stack=stack)
    cropped = data if options.inpaint else cutouts.cropped(data)
    if not (patch := cutouts.patch_of(cropped)):
        return data
    in_pixels = ["beam"] if beams.is_image(options.beam) else []
    angle = options.chosen(tuple(name for name in _IN_ANGLES if name not in in_pixels))
    untrue = angle and not projections.is_true_to_angles(patch)
    if isinstance(box := patch.projection, projections.FaceBox):
        if (untrue or options.inpaint) and box.sphere.nside <= _AFFORDABLE:
            return cutouts.on_sphere(data)
        if angle and untrue:
            log.warning(
                f"{data.source}: its pixels are far from square, so {flag_of(angle)} holds only on "
                f"average, and is off by up to {projections.distortion(patch):.0%} in one direction"
            )
    elif angle and not box:
        raise InputError(
            f"{data.source} has no coordinates on the sphere, and {flag_of(angle)} is stated in "
            "angles; leave it out, or give the image coordinates."
        )
    elif angle and untrue:
        raise InputError(
            f"{data.source} is too wide or too distorted to be taken as flat, and {flag_of(angle)} "
            "is stated in angles; leave it out, cut out a smaller image, or reproject to HEALPix."
        )
    return cropped
