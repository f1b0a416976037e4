"""What the output's header must say anew, after what a method has done."""

from spherefilt.io.dataset import Dataset
from spherefilt.options.schema import Options


def kept_true(clean: Dataset, options: Options, method: str, *, deconvolved: bool) -> Dataset:
    return clean
