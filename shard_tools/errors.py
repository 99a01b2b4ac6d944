"""Errors that a user can mend. The command line prints them without a traceback."""


class InputError(ValueError):
    """A file, argument or setting cannot be used. The message names it, and the mend."""


class StorageError(InputError):
    """Stored bytes are missing, damaged or out of reach."""


class MissingFileError(StorageError):
    """Nothing is stored at a location."""
