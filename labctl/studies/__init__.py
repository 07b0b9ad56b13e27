"""Monte Carlo studies: what loss to expect of a design, after how many photons and how long."""
