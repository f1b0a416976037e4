"""Run the examples of the manual's pages, and keep the pictures that they draw.

python -m benchmarks.manual [PAGE ...]

The page on gravity needs the real files of SPHEREFILT_TEST_DATA.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]


def run(page, folder):
    """A page's `sh` and `python` blocks, in order. Those marked `console` need the user's files."""
    for name in "data", "configs":
        (folder / name).symlink_to(ROOT / name)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S):
        words = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        subprocess.run(words, cwd=folder, env=os.environ | {"PATH": path}, check=True)


def link_grace(folder, data, months=slice(None)):
    """What docs/gravity.md reads. The last month also stands for a new one."""
    files = sorted(data.glob("grace/csr/*"))
    for name, chosen in ("grace", files[months]), ("new", files[-1:]), ("", data.glob("grace/TN*")):
        (folder / name).mkdir(exist_ok=True)
        for each in chosen:
            (folder / name / each.name).symlink_to(each.resolve())


def keep(drawn, picture):
    """A copy that is small enough for the repository."""
    image = Image.open(drawn).convert("RGB")
    image.thumbnail((1200, 1400))
    image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=20).save(picture, optimize=True)


def pictures(page):
    return [page.parent / name for name in re.findall(r"!\[.*?\]\((.*?)\)", page.read_text())]


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or sorted(ROOT.glob("docs/*.md"))):
        with tempfile.TemporaryDirectory() as name:
            if page.name == "gravity.md":
                link_grace(Path(name), Path(os.environ["SPHEREFILT_TEST_DATA"]))
            run(page, folder := Path(name))
            for picture in pictures(page):
                if (folder / picture.name).exists():
                    keep(folder / picture.name, picture)
