"""Adaptive polarization tomography in real time.

The names below are the whole public interface. Each is imported when first used, so that `import labctl`
is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from labctl.errors import InputError, RunError
from labctl.shadowing import check_not_shadowed
from labctl.version import __version__

if TYPE_CHECKING:
    pass

_HOMES = {
    "labctl.tomograph": ("Tomograph",),
    "labctl.inference.estimate": ("Estimate", "Quantity"),
    "labctl.inference.losses": ("infidelity", "hilbert_schmidt"),
    "labctl.designs.protocol": ("Design",),
    "labctl.api": ("run", "resume"),
    "labctl.analysis.loading": ("load",),
    "labctl.analysis.result": ("Result",),
    "labctl.analysis.measurement": ("Measurement",),
    "labctl.studies.api": ("study",),
    "drivers.protocols": ("Counter", "Identity", "Reading", "Rotator", "Wiring"),
    "drivers.errors": ("InstrumentError", "SettingsError", "TransientError"),
    "drivers.registry": ("Connections", "CounterDriver", "DriverSettings", "MountDriver", "SerialSettings"),
    "drivers.link": ("Line",),
    "drivers.port": ("Port",),
}
# These need none of our other packages, so they work beside a lab's own `drivers` module.
_SELF_CONTAINED = ("labctl.tomograph", "labctl.inference", "labctl.designs")


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            if not module.startswith(_SELF_CONTAINED):
                check_not_shadowed()
            globals()[name] = value = getattr(import_module(module), name)
            return value
    raise AttributeError(f"module 'labctl' has no attribute {name!r}")
