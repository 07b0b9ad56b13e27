"""The optics of a polarization analyser, and how to fit them. No instrument I/O."""
