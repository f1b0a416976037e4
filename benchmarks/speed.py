"""Speed and memory beside the peers and ducc0's own time. It rewrites docs/performance.md.

Name some of `SECTIONS` as arguments to run and rewrite those alone. One that the page lacks is
added at its end.
"""

import os
import platform
import re
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pys2let

from benchmarks import bare_ducc0, skies
from benchmarks.inputs import noisy_earth
from benchmarks.tables import markdown
from benchmarks.timing import best_times, process_cost
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Kind
from spherefilt.geometry.grids import HealpixGrid, named_grid
from spherefilt.io import formats
from spherefilt.runtime import threads
from spherefilt.wavelets.kernels import Wavelets
from spherefilt.wavelets.transform import Transform

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
PEERS = Path(__file__).parent / "peers"
COMMAND = Path(sys.executable).with_name("spherefilt")
CORES = threads.available()
THREADS = sorted({1, CORES})
GIGABYTES = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9


def default(folder, nside=1024):
    output, rows = folder / "clean.fits", []

    def add(name, sky, cost, ratio):
        sizes = f"{cost.peak_bytes / 1e9:.2f} GB", f"{sky.snr(output):.2f} dB"
        rows.append([name, f"{cost.seconds:.1f} s", ratio, *sizes])
        print(*rows[-1], sep=", ", file=sys.stderr)

    def denoised(sky, *options):
        return process_cost(
            [COMMAND, "denoise", sky.path, *options, "-o", output], 2, output=output
        )

    earth, cirrus = skies.earth(folder, nside), skies.cirrus(folder, nside)
    script = [sys.executable, PEERS / "healpy_smoothing.py", earth.path, output]
    peer, times = process_cost(script, 2, output=output), {}
    add(f"healpy's smoothing: Earth, nside {nside}", earth, peer, "")
    mask_name, mask = skies.mask(folder, nside)
    for suffix, options in (("", []), (f", {mask_name}", ["--mask", mask])):
        for name, sky in (("Earth", earth), ("Cirrus", cirrus)):
            cost = denoised(sky, *options)
            times[name + suffix] = cost.seconds
            ratio = f"{cost.seconds / peer.seconds:.2f} × healpy"
            add(f"{name}, nside {nside}{suffix}", sky, cost, ratio)
    for other in (nside // 2, 2 * nside):
        cost = denoised(sky := skies.earth(folder, other))
        ratio = f"{cost.seconds / times['Earth']:.2f} × nside {nside}"
        add(f"Earth, nside {other}", sky, cost, ratio)
    return markdown(["Map", "Time", "Ratio", "Peak memory", "Output SNR"], rows)


def runs(folder, nside=512):
    """Each kind of run, on cirrus. It takes turns with the script, as the machine drifts."""
    output, rows = folder / "clean.fits", []
    for name, (sky, options, aim) in skies.kinds_of_run(folder, nside).items():
        script = [sys.executable, PEERS / "healpy_smoothing.py", sky.path, output]
        turns = [
            (
                process_cost(script, 2, 1, output=output),
                _denoised(sky.path, *options, "-o", output, repeats=1),
            )
            for _ in range(2)
        ]
        peer, cost = map(min, zip(*turns, strict=True))
        ratio, peak = cost.seconds / peer.seconds, cost.peak_bytes / 1e9
        figures = f"{cost.seconds:.1f} s", f"{ratio:.2f}", aim, f"{peak:.2f} GB"
        rows.append([name, *figures, f"{sky.snr(output):.2f} dB"])
        print(*rows[-1], sep=", ", file=sys.stderr)
    return markdown(["Nside 512", "Time", "Over healpy", "Aim", "Peak memory", "SNR"], rows)


def extras(folder):
    """The aims: 3 times the plain run for each, and for draws no more memory with their number."""
    small, large = (skies.blurred_cutout(folder, side) for side in (256, 512))
    few, many = (["--draws", folder / str(n), "--uncertainty-draws", n] for n in (2, 16))
    cases = [("256×256, beam removed", small[0], ["--beam-fwhm", f"{small[1]}deg"])]
    for name, path in ("512×512", large[0]), ("Nside 128", skies.cirrus(folder, 128).path):
        cases += [(f"{name}, 2 draws", path, few), (f"{name}, 16 draws", path, many)]
    rows, output = [], ["-o", folder / "clean.fits"]
    for name, path, options in cases:
        plain, cost = _denoised(path, *output), _denoised(path, *options, *output)
        rows.append([name, *(f"{a / b:.2f}" for a, b in zip(cost, plain, strict=True))])
    return markdown(["Over the plain run", "Time", "Memory"], rows)


def _denoised(*words, repeats=3):
    return process_cost([COMMAND, "denoise", *words, "--quiet", "--overwrite"], 2, repeats)


def round_trips(folder):
    rows = []
    for size, directions in ((1024, 1), (512, 5)):
        grid, transform = named_grid("mw", size), Transform(Wavelets(size, directions=directions))
        field = Harmonics(alm.white(np.random.default_rng(0), 1, size))
        pixels = conversion.to_map(field, grid, threads=1)
        (peer,) = best_times(_peer_round_trip(pixels, directions), budget=2)
        cells = []
        for count in THREADS:
            ours, bare = best_times(
                _round_trip(pixels, directions, count),
                bare_ducc0.wavelets(transform, count, grid),
                budget=2,
            )
            cells.append((f"{ours:.3f} s", f"{peer / ours:.0f}×", f"{ours / bare:.2f}"))
        times, *ratios = (", ".join(column) for column in zip(*cells, strict=True))
        job = f"L = {size}, N = {directions}"
        rows.append([job, times, f"{peer:.1f} s", *ratios])
    return markdown(["Round trip", "Time", "pys2let", "Faster by", "Over ducc0's own time"], rows)


def _round_trip(start, directions, count):
    def job():
        transform = Transform(Wavelets(start.bandlimit, directions=directions))
        bands = transform.analyse(conversion.to_harmonics(start, threads=count), threads=count)
        field = transform.synthesise(bands, Kind.SCALAR, threads=count)
        conversion.like(field, start, threads=count)

    return job


def _peer_round_trip(start, directions):
    settings = (2, start.bandlimit, 0, directions, 0, 0)  # the last asks for multiresolution
    there, back = pys2let.analysis_px2wav, pys2let.synthesis_wav2px
    values = start.values[0].astype(complex)
    return lambda: back(*there(values, *settings), *settings)


def denoising(folder):
    size, output = 1024, folder / "clean.fits"
    case = noisy_earth(folder, named_grid("mw", size), size)

    def snr():
        error = conversion.to_harmonics(formats.read(output).field, threads=CORES).values
        error -= case.signal
        return f"{10 * np.log10(alm.dot(case.signal, case.signal) / alm.dot(error, error)):.2f} dB"

    script = [sys.executable, PEERS / "pys2let_threshold.py", case.path, output, case.noise_power]
    peer = process_cost(script, CORES).seconds
    rows = [["pys2let, thresholding", 1, f"{peer:.1f} s", "", snr()]]
    known = ["--noise-power", case.noise_power]
    for name, options in (
        ("`threshold`", ["--method", "threshold", *known]),
        ("`adaptive`", known),
    ):
        for count in THREADS:
            ours = _cost("denoise", case, options, output, count).seconds
            rows.append([name, count, f"{ours:.2f} s", f"{peer / ours:.1f}×", snr()])
    return markdown(["Method", "Threads", "Time", "Faster by", "Output SNR"], rows)


def healpix(folder):
    grid, size, rows = HealpixGrid(1024), 2049, []
    case, outputs = noisy_earth(folder, grid, size), (folder / "ours.fits", folder / "peer.fits")
    script = [sys.executable, PEERS / "healpy_wiener.py", case.path, outputs[1], case.spectrum]
    for count in THREADS:
        peer = process_cost([*script, case.noise_power, size - 1], count, repeats=1).seconds
        ours = _cost("denoise", case, _isotropic(case), outputs[0], count).seconds
        (bare,) = best_times(bare_ducc0.pair(grid, size, count), budget=6)
        mine, theirs = (formats.read(path).field.values for path in outputs)
        difference = np.linalg.norm(mine - theirs) / np.linalg.norm(theirs)
        times = f"{ours:.2f} s", f"{bare:.2f} s", f"{ours / bare:.2f}", f"{peer:.1f} s"
        rows.append([count, *times, f"{peer / ours:.1f}×", f"{difference:.0e}"])
    headings = ["Threads", "Time", "ducc0's own time", "Ratio", "healpy", "Faster by"]
    return markdown([*headings, "Relative difference"], rows)


def memory(folder):
    large = noisy_earth(folder, HealpixGrid(2048), 4097)
    small = noisy_earth(folder, named_grid("mw", 512), 512)
    blocks = ["--method", "optimal-block", "--signal-template", "earth"]
    blocks += ["--noise-power", small.noise_power]
    jobs = (
        ("`optimal`", "denoise", large, _isotropic(large)),
        ("`transform`, N = 5", "transform", large, ["-L", 4097, "--directions", 5]),
        ("`optimal-block`, L = 512", "denoise", small, blocks),
    )
    rows = []
    for name, command, case, options in jobs:
        seconds, peak = _cost(command, case, options, folder / "out.fits", CORES)
        rows.append([name, f"{seconds:.1f} s", f"{peak / 1e9:.2f} GB"])
        (folder / "out.fits").unlink()
    return markdown(["Job", "Time", "Peak memory"], rows)


def start_up(folder):
    ours, numpy_alone = (
        process_cost(words, CORES, repeats=20).seconds
        for words in ([COMMAND, "--help"], [sys.executable, "-c", "import numpy"])
    )
    headings = ["`spherefilt --help`", '`python -c "import numpy"`', "Ratio"]
    return markdown(
        headings, [[f"{ours:.3f} s", f"{numpy_alone:.3f} s", f"{ours / numpy_alone:.2f}"]]
    )


def machine(folder):
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{each} {version(each)}" for each in ("ducc0", "pys2let", "healpy"))
    return (
        f"{name[1] if name else platform.machine()}, {CORES} cores, {GIGABYTES:.0f} GB; "
        f"Python {platform.python_version()}, {packages}."
    )


def _isotropic(case):
    models = ["--signal-spectrum", case.spectrum, "--noise-power", case.noise_power]
    return [*models, "-L", alm.bandlimit_of(case.signal)]


def _cost(command, case, options, output, count):
    words = [COMMAND, command, case.path, *options, "-o", output, "--quiet"]
    return process_cost([*words, "--threads", count], count, output=output)


SECTIONS = (
    runs,
    default,
    extras,
    machine,
    round_trips,
    denoising,
    healpix,
    memory,
    start_up,
)


def main(names):
    if unknown := {*names} - {section.__name__ for section in SECTIONS}:
        sys.exit(f"No such section: {', '.join(sorted(unknown))}")
    for section in SECTIONS:
        if names and section.__name__ not in names:
            continue
        with tempfile.TemporaryDirectory() as folder:
            text = section(Path(folder))
        print(text, end="\n\n", flush=True)
        page, mark = PAGE.read_text(), f"<!-- {section.__name__} -->"
        before, _, after = page.split(mark) if mark in page else (f"{page}\n", "", "\n")
        PAGE.write_text(f"{before}{mark}\n{text}\n{mark}{after}")


if __name__ == "__main__":
    main(sys.argv[1:])
