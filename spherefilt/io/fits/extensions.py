"""The images of a FITS file: which hold data, and which hold the errors and flags of those."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io import columns, meanings, units
from spherefilt.io.dataset import Caution
from spherefilt.io.fits import car_wcs, sky_images
from spherefilt.io.fits.files import Header, keyword, quiet
from spherefilt.io.fits.planes import shape_of
from spherefilt.io.fits.tables import Hdu, number
from spherefilt.io.input_file import InputFile
from spherefilt.io.meanings import Meaning

# What the FITS standard (appendix K) keeps from being inherited, and what names or scales an HDU.
_OWN_CARDS = (
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|EXTNAME|EXTVER|BSCALE|BZERO|BLANK"
    "|CHECKSUM|DATASUM|COMMENT|HISTORY|"
)
_WCS_CARDS = r"C(TYPE|UNIT|RPIX|RVAL|DELT|ROTA)\d|(PC|CD|PV)[\d_]+|L..POLE|RADEC?SYS|EQUINOX|EPOCH"
_LSST_BAD = ("BAD", "SAT", "CR", "NO_DATA")  # its other mask planes mark sources and the like


@dataclass(frozen=True, eq=False)
class Image:
    hdu: Hdu
    position: int  # among the HDUs
    primary: Header

    @cached_property
    def name(self) -> str:
        return keyword("EXTNAME", self.hdu.header) or f"HDU{self.position}"

    @cached_property
    def version(self) -> str:
        return keyword("EXTVER", self.hdu.header) or "1"

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.hdu.header)

    @property
    def unit(self) -> str:
        return keyword("BUNIT", self.hdu.header)

    @cached_property
    def stated(self) -> str:
        """What astropy, ESO or else the extension's name calls the image."""
        texts = (keyword(name, self.hdu.header) for name in ("UTYPE", "HDUCLAS3", "EXTNAME"))
        return next(filter(meanings.by_words, texts), "")

    @property
    def is_side(self) -> bool:
        return bool(self.stated) or self.name.upper().endswith("MASK")


Planes = Callable[[Image], Array]  # the planes of an image that go with those of the field


class Images:
    def __init__(self, source: InputFile) -> None:
        self.source = source
        self.all = [
            Image(hdu, position, source.hdus[0].header)
            for position, hdu in enumerate(source.hdus)
            if not hdu.columns and len(shape_of(hdu.header)) > 1
        ]
        self.data = [each for each in self.all if not each.is_side]

    def label(self, image: Image) -> str:
        """What --field calls the image."""
        repeated = sum(each.name == image.name for each in self.all) > 1
        return f"{image.name},{image.version}" if repeated else image.name

    def chosen(self, notes: list[str]) -> tuple[Image, tuple[str, ...] | None]:
        """The image that --field names as NAME or NAME,EXTVER, or else the first; and the rest.

        A side map follows the data's --field in whatever its own leaves open.
        """
        wanted, beside = self.source.reading.field or (), self.source.reading.beside or ("",)
        placed = _best_placed(self.all)
        found = self._named(wanted[0]) if wanted else []
        if wanted and not found and len(self.all) > 1 and len(placed[0].shape) == 2:
            numbered = placed if wanted[0].isdigit() and len(placed) > 1 else self.all
            found = [numbered[columns.find(wanted[0], [e.name for e in numbered], self.source)]]
        rest = wanted[1:] if found else wanted
        if len(found) > 1 and rest and rest[0].isdigit():
            labels = [self.label(each) for each in found]
            label = f"{found[0].name},{rest[0]}"
            found, rest = [found[columns.find(label, labels, self.source)]], rest[1:]
        rivals = found or self._named(beside[0]) or self.data or self.all
        rivals = [each for each in rivals if each.version == beside[-1]] or rivals
        image = _best_placed(rivals)[0]
        if len(rivals) > 1:
            chips = sum(each.name == image.name for each in rivals) > 1
            chips |= len({keyword("CRPIX1", each.hdu.header) for each in rivals} - {""}) > 1
            listed = " ".join(map(self.label, rivals[:20]))
            note = f"Read only {self.label(image)} of the images {listed}; --field picks another."
            notes.append(Caution(note) if chips else note)
        return image, rest or None

    def owner(self, side: Image) -> Image | None:
        """The data that a side image describes: of its EXTVER and shape, and nearest in name."""
        fitting = [
            each
            for each in self.data
            if each.version == side.version and side.shape in (each.shape, each.shape[-2:])
        ]

        def nearness(image: Image) -> tuple[int, bool, int]:
            shared = len(_words(image.name) & _words(side.name))
            precedes = image.position if image.position < side.position else -1
            return shared, image.name == fitting[0].name, precedes

        return max(fitting, key=nearness, default=None) if side.is_side else None

    def sides(self, image: Image) -> list[Image]:
        return [each for each in self.all if self.owner(each) is image]

    def header(self, image: Image) -> Header:
        """The image's header, with what it inherits from the primary one and from its owner."""
        with quiet():
            header = image.hdu.header.copy()
            if header.get("INHERIT", image.primary.get("INHERIT")) is True:
                cards = image.primary.cards
                header.extend([c for c in cards if _is_new(c, header, f"(?!({_OWN_CARDS})$).*")])
            if "CTYPE1" not in header and (owner := self.owner(image)):
                cards = self.header(owner).cards
                header.extend([c for c in cards if _is_new(c, header, _WCS_CARDS)], end=True)
        return header

    def bad_pixels(self, side: Image, planes: Planes) -> Array | None:
        """Where a side image flags its data as bad; None unless it is known to hold flags."""
        header, owner = side.hdu.header, self.owner(side)
        named = meanings.by_words(side.stated) is Meaning.FLAGS
        if not (owner and (named or not side.stated)):
            return None
        flags = np.nan_to_num(planes(side)).astype(np.int64)
        if bits := [
            int(n) for name in _LSST_BAD if (n := number(f"MP_{name}", header)) is not None
        ]:
            return flags & sum(1 << bit for bit in set(bits) if 0 <= bit < 63) != 0
        if named and keyword("TELESCOP", side.primary).upper() == "JWST":
            return flags & 1 != 0  # DO_NOT_USE; the other bits only inform
        # A MASK may as well be 1 where the data are good. CCDData's is a byte, and 1 where bad.
        as_ccddata = owner.position == 0 and header["BITPIX"] == 8 and side.name == "MASK"
        is_sure = as_ccddata and any("UTYPE" in each.hdu.header for each in self.all)
        is_likely = named or as_ccddata or flags[flags != 255].max(initial=0) > 1
        return flags != 0 if is_sure or (is_likely and np.mean(flags != 0) < 0.5) else None

    def errors(
        self, image: Image, values: Array, planes: Planes, notes: list[str]
    ) -> tuple[Array | None, Array | None]:
        """The variance or else the hits that side images give. Flagged `values` become NaN."""
        owner, unit = self.label(image), keyword("BUNIT", self.header(image))
        variances: list[Image] = []
        weights: list[Image] = []
        for side in self.sides(image):
            name = self.label(side)
            meaning = meanings.of(side.stated, side.unit, unit) if side.stated else Meaning.FLAGS
            if meaning is Meaning.FLAGS:
                if (bad := self.bad_pixels(side, planes)) is None:
                    remedy = f"give --mask {self.source}:{name} if it is 1 where the data are good"
                    notes.append(Caution(f"{name} is not used, as its sense is unclear; {remedy}."))
                elif bad.any():
                    values[bad] = np.nan
                    notes.append(f"{name} flags {bad.sum():,} pixels, which count as unseen.")
            elif meaning is Meaning.SIGMA and units.are_unrelated(side.unit, unit):
                notes.append(Caution(f"{name} is in {side.unit}, not {unit}, and is not used."))
            elif meanings.gives_level(side.stated, side.unit, unit):
                variances.append(side)
            elif meaning is Meaning.WEIGHT or columns.role(side.name) == "HITS":
                weights.append(side)

        def variance_of(side: Image) -> Array:
            meaning = meanings.of(side.stated, side.unit, unit)
            assert meaning
            notes.append(meanings.note(self.label(side), meaning, owner))
            variance = meanings.as_variance(planes(side).astype(float), meaning, side.unit, unit)
            return np.where(variance < 0, np.nan, variance)

        # JWST's VAR_POISSON, VAR_RNOISE and VAR_FLAT are the parts of one variance.
        parts = [each for each in variances if each.name.upper().startswith("VAR_")]
        for group in (*([each] for each in variances if each not in parts), parts):
            if used := [each for each in group if (planes(each) > 0).any()]:
                variance: Array = np.sum([variance_of(each) for each in used], axis=0)
                if len(used) > 1:
                    notes.append("Those variances are added up.")
                for side in weights:
                    variance[(planes(side) == 0) & planes(side).any()] = np.nan
                return variance, None
        for side in weights:
            notes.append(meanings.note(self.label(side), Meaning.HITS, owner))
            return None, planes(side)[0].clip(0)
        return None, None

    def _named(self, name: str) -> list[Image]:
        return [
            each
            for each in self.all
            if name.upper() in (each.name.upper(), "PRIMARY" if each.position == 0 else None)
        ]


def _best_placed(images: list[Image]) -> list[Image]:
    """The cylindrical images; else those in any projection; else all."""
    return (
        [each for each in images if car_wcs.is_cylindrical(each.hdu.header)]
        or [each for each in images if sky_images.is_celestial(each.hdu.header)]
        or images
    )


def _words(name: str) -> set[str]:
    return set(re.findall("[A-Z0-9]+", name.upper()))


def _is_new(card: Header, header: Header, pattern: str) -> bool:
    return card.keyword not in header and bool(re.fullmatch(pattern, card.keyword))
