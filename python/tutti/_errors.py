"""The exceptions. Each message is one line that names the cause."""


class Error(Exception):
    """Anything that tutti refuses, or fails at."""


class SettingError(Error, ValueError):
    """A key or an argument has an unusable value."""


class FileError(Error, OSError):
    """A file cannot be read, written or understood."""


class RunError(Error, RuntimeError):
    """The work could not start or go on."""
