"""The default beside the usual remedies for beams and correlated noise, on flat images.

    python -m benchmarks.instruments [FIGURE.png]

It prints a table of docs/accuracy.md, and draws a deconvolved image if a file is named. Each image
is the middle of one of twice the side, so sky from beyond its edges is blurred into it.
BM3D is run if the package bm3d is installed. Its licence is non-commercial, so no extra brings it.
"""

import logging
import sys
from importlib.util import find_spec

import ducc0
import numpy as np
from scipy import fft, ndimage

import spherefilt
from benchmarks import fields
from benchmarks.tables import show

SIDE = 192
WHOLE = (2 * SIDE, 2 * SIDE)
DOWN, ACROSS = np.meshgrid(*map(fft.fftfreq, WHOLE), indexing="ij")  # cycles per pixel
WAVENUMBER = np.hypot(DOWN, ACROSS)
FWHM = 3.5  # pixels
BEAM_RMS, CORRELATED_RMS = 0.1, 0.4  # of the noise, where the sharp image's is 1
MEAN_COUNT = 10  # in a pixel
SAMPLES = 8  # images of noise alone, from which the default learns the correlations
ITERATIONS = 300  # of Richardson-Lucy


def cut(image):
    return image[SIDE // 2 : -SIDE // 2, SIDE // 2 : -SIDE // 2]


def filtered(image, gain):
    return fft.ifft2(fft.fft2(image) * gain).real


def gaussian_gain(fwhm):
    return np.exp(-((np.pi * fwhm * WAVENUMBER) ** 2) / np.log(16))


def earth(rng):
    """Heights around Asia, at 0.35° to a pixel."""
    steps = np.radians(0.35) * (np.indices(WHOLE).reshape(2, -1).T - SIDE)
    return ducc0.sht.synthesis_general(
        alm=fields.field("earth", 512).values,
        spin=0,
        lmax=511,
        loc=steps + np.radians([70, 100]),
        epsilon=1e-8,
    ).reshape(WHOLE)


def cirrus(rng):
    """The exponential of a Gaussian field with power ∝ k^−3."""
    clouds = filtered(rng.standard_normal(WHOLE), (WAVENUMBER + 0.01) ** -1.5)
    return np.exp(0.7 * clouds / clouds.std())


def sources(rng):
    """Compact and extended sources of log-normal flux, on a faint background."""
    image = np.zeros(WHOLE)
    for fwhm, count, flux in ((2, 600, 1), (6, 60, 6)):
        points = np.zeros(WHOLE)
        points[tuple(rng.integers(0, 2 * SIDE, (2, count)))] = flux * rng.lognormal(0, 0.8, count)
        image += filtered(points, gaussian_gain(fwhm))
    return image


SKIES = {"Earth": earth, "Cirrus": cirrus, "Sources": sources}
COLOURS = {  # the noise's power, but for a factor
    "Smoothed noise": gaussian_gain(2.5) ** 2 + 0.01,
    # Linear interpolation by a third of a pixel along both axes.
    "Resampled noise": np.prod([5 + 4 * np.cos(2 * np.pi * k) for k in (DOWN, ACROSS)], axis=0),
    "Stripes": 1 + 40 * np.exp(-((ACROSS / 0.006) ** 2)),
}


def positive(sky):
    """The sky with an rms of 1 about its mean, and a floor just above zero."""
    return (sky - sky.min()) / cut(sky).std() + 0.1


def snr(truth, estimate):
    return 10 * np.log10(truth.var() / np.mean((estimate - truth) ** 2))


def wiener(truth, data, gain, noise_power):
    """It is told the spectrum of the truth, and sees beyond the image's edges."""
    rings = np.rint(2 * SIDE * WAVENUMBER).astype(int)
    mirrored = np.pad(cut(truth), SIDE // 2, "symmetric")  # periodic, with no step at the edges
    modes = np.abs(fft.fft2(mirrored, norm="ortho")) ** 2
    power = ndimage.mean(modes, rings, np.arange(rings.max() + 1))[rings]
    weight = power * gain / (power * gain**2 + noise_power)
    return cut(filtered(data, weight))


def richardson_lucy(truth, data, gain):
    """The iterate that is nearest the truth. It sees beyond the image's edges."""
    data, estimate = data.clip(0), np.full(WHOLE, data.mean())
    best = cut(estimate)
    for _ in range(ITERATIONS):
        estimate = estimate * filtered(data / filtered(estimate, gain).clip(1e-9), gain)
        best = max(best, cut(estimate), key=lambda each: snr(cut(truth), each))
    return best


def with_bm3d(data, noise_power):
    np.trapz = np.trapezoid  # noqa: NPY201 - bm3d calls it, and NumPy 2.4 has removed it
    import bm3d

    return bm3d.bm3d(data, noise_power[::2, ::2] * data.size)  # as of an unnormalised transform


def default(data, **options):
    return spherefilt.denoise(cut(data), grid="flat", threads=1, **options).values


def behind_beam(rng, truth, counts):
    """The truth and the estimates, in the data's unit."""
    gain, reach = gaussian_gain(FWHM), slice(SIDE - 10, SIDE + 11)
    psf = fft.fftshift(fft.ifft2(gain).real)[reach, reach].clip(0)
    if counts:
        truth = truth * MEAN_COUNT / cut(truth).mean()
        data = 1.0 * rng.poisson(filtered(truth, gain).clip(0))
        power, told = data.mean(), {"noise": "poisson"}
    else:
        data = filtered(truth, gain) + rng.normal(0, BEAM_RMS, WHOLE)
        power, told = BEAM_RMS**2, {"noise_rms": BEAM_RMS}
    return cut(truth), {
        "Data": cut(data),
        "Wiener": wiener(truth, data, gain, power),
        "Richardson-Lucy": richardson_lucy(truth, data, gain),
        "The default": default(data, beam=psf, **told),
    }


def under_correlated_noise(rng, truth, colour):
    power = CORRELATED_RMS**2 * colour / colour.mean()
    noise, *samples = filtered(rng.standard_normal((1 + SAMPLES, *WHOLE)), np.sqrt(power))
    data = truth + noise
    return cut(truth), {
        "Data": cut(data),
        "Wiener": wiener(truth, data, 1, power),
        **({"BM3D": with_bm3d(cut(data), power)} if find_spec("bm3d") else {}),
        "The default": default(data, noise_samples=list(map(cut, samples))),
    }


def draw(path, truth, estimates):
    from matplotlib.figure import Figure
    from PIL import Image

    figure = Figure(figsize=(7.5, 2.75), dpi=100, layout="constrained")
    panels = {"Truth": truth}
    for name in ("Data", "The default"):
        panels[f"{name}: {snr(truth, estimates[name]):.1f} dB"] = estimates[name]
    low, high = truth.min() - 2 * BEAM_RMS, np.quantile(truth, 0.998)
    for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        shown = np.sqrt((image[:120, :120] - low).clip(0) / (high - low))
        axes.imshow(shown, "magma", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(path)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def main(figure=None):
    observations = {"Beam": (behind_beam, False), "Counts behind a PSF": (behind_beam, True)}
    observations |= {name: (under_correlated_noise, colour) for name, colour in COLOURS.items()}
    columns, rows = ["Data", "Wiener", "Richardson-Lucy", "BM3D", "The default"], []
    for title, (observe, setting) in observations.items():
        for name, sky in SKIES.items():
            rng = np.random.default_rng(0)
            truth, estimates = observe(rng, positive(sky(rng)), setting)
            scores = {method: f"{snr(truth, each):.2f}" for method, each in estimates.items()}
            rows.append([title, name, *(scores.get(each, "") for each in columns)])
            print(*rows[-1], sep=", ", file=sys.stderr)
            if figure and (title, name) == ("Beam", "Sources"):
                draw(figure, truth, estimates)
    show("SNR against the sharp image (dB)", ["Observation", "Image", *columns], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(*sys.argv[1:])
