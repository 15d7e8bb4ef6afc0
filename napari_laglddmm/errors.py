"""The package's exceptions."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the way out."""


class Cancelled(Exception):
    """Raised inside the solver when its caller has asked it to stop."""
