"""How instruments fail. Messages name the device, what was tried, what came back and what to check."""


class InstrumentError(Exception):
    """An instrument failed in a way that trying again will not fix."""


class TransientError(InstrumentError):
    """A timeout, bad frame, overflow, stall or lost link: worth `recover()` and another try."""


class SettingsError(ValueError):
    """The bench file asks for something that the driver or its instrument cannot do."""
