"""Stand-ins for vendors' C libraries: compiled functions with the vendor's types, in front of an emulator."""

STAND_INS = {
    "multiharp": "simulators.libraries.picoquant:MultiHarpStandIn",
    "hydraharp": "simulators.libraries.picoquant:HydraHarpStandIn",
    "qutag": "simulators.libraries.qutag:QutagStandIn",
}
"""By driver. Each takes the driver's settings, the wiring, the light and a seed for its faults."""
