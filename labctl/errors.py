"""The errors that labctl raises for its users to read."""


class InputError(ValueError):
    """A file, option or argument cannot be used. The message gives the place and the mend."""


class RunError(Exception):
    """A run could not go on, for a reason other than an instrument's fault."""
