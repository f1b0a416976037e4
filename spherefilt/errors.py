"""The errors that spherefilt raises on purpose. Each message gives the cause and a remedy."""


class SpherefiltError(Exception):
    """A job could not be finished. The command line exits with status 1."""


class InputError(SpherefiltError, ValueError):
    """A file or an option cannot be used. The command line exits with status 2."""
