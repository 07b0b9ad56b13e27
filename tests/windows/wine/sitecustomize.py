"""Supply a function that Wine 8 lacks. pyserial looks it up on import, and calls it only after an error."""

import ctypes

_find = ctypes.WinDLL.__getitem__


def _find_or_supply(library, name):
    if name == "CM_MapCrToWin32Err":
        return lambda _code, default: default
    return _find(library, name)


ctypes.WinDLL.__getitem__ = _find_or_supply
