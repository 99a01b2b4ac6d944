"""Errors that a user can fix. The command line prints them without a traceback."""


class InputError(ValueError):
    """A file, argument or setting cannot be used. The message names what is wrong and says how to fix it."""


class StorageError(InputError):
    """Stored data is missing, damaged or unreachable."""


class MissingFileError(StorageError):
    """Nothing is stored at a location."""


class AccessDeniedError(StorageError):
    """A store has refused a request. One that may not be listed does that for a missing file too."""
