"""Which product of which centre a gravity field is, from the words of its header or its name."""

import re

_CENTRES = {
    "CSR": r"(?:UT-?)?CSR",
    "JPL": r"JPL(?:EM)?",
    "GFZ": r"GFZ(?:OP)?|EIGEN",
    "COST-G": r"COST-?G",
    "CNES": r"CNES|GRGS",
    **{name: name for name in ("ITSG", "AIUB", "Tongji", "HUST", "IGG", "LUH", "WHU", "SWPU")},
}
_PRODUCT = r"(?<![a-z])(GSM|GA[ABCD]|DDK\d)(?![a-z])"
# RL06, the 0600 that ends a Level-2 name (0005 before release 6), or the year in ITSG-Grace2018.
_RELEASE = r"(?<![a-z])RL_?0?(\d)|-\d{7}(?:_[a-z\d-]{4,5}){3}_0(?:00)?([1-9])|Grace(20\d\d)(?!\d)"


def identity(*texts: str) -> tuple[str, str, str]:
    """The product, the centre and the release, each from the first text that gives it, or "".

    Only the main number of a release counts: GRACE-FO's 6.1 to 6.3 continue GRACE's 6.
    """
    products = (" ".join(sorted({*re.findall(_PRODUCT, x.upper())})) for x in texts)
    releases = (re.search(_RELEASE, each, re.IGNORECASE) for each in texts)
    release = next(("".join(found.groups("")) for found in releases if found), "")
    return next(filter(None, products), ""), centre_in(*texts), release


def centre_in(*texts: str) -> str:
    found = (
        name
        for text in texts
        for name, words in _CENTRES.items()
        if re.search(rf"(?i)(?<![a-z])(?:{words})(?![a-z])", text)
    )
    return next(found, "")
