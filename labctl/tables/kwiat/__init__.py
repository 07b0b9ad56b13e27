"""The files of the Kwiat group's Quantum-Tomography package. They are parsed, never executed."""
