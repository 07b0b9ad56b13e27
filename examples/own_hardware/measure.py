"""Calibrate a bench of three plain functions, and measure a state on it. Run it from any folder."""

import my_lab

import labctl

bench = {
    "arm": [
        {
            "qwp": {"driver": my_lab.turn_qwp},
            "hwp": {"driver": my_lab.turn_hwp},
            "transmitted": 1,
            "reflected": 2,
        }
    ],
    "counter": {"driver": my_lab.count},
}

with labctl.Lab(bench) as lab:
    print(lab.calibrate("H"))  # the light is horizontal for now

    my_lab.light[:] = 0.6, 0.8j  # in a real lab, put the sample in
    result = lab.run(target_infidelity=1e-4, target=[0.6, 0.8j], label="sample")

print(f"Bloch vector {result.bloch.round(3)} +/- {result.bloch_std.round(3)}")
print(f"Fidelity {result.fidelity:.5f}")
