"""The errors that spherefilt raises on purpose. Each message gives the cause and a remedy."""


class SpherefiltError(Exception):
    """A job could not be finished. The command line exits with status 1."""


class InputError(SpherefiltError, ValueError):
    """A file or an option cannot be used. The command line exits with status 2."""


def explained(error: Exception) -> SpherefiltError:
    """Any failure as one of ours."""
    if isinstance(error, SpherefiltError):
        return error
    if isinstance(error, OSError):
        return SpherefiltError(str(error))
    if isinstance(error, MemoryError):
        return SpherefiltError("The memory ran out; lower the band limit, or ask for more memory.")
    return SpherefiltError(
        f"{type(error).__name__}: {error}. This is a bug in spherefilt; -v shows where."
    )
