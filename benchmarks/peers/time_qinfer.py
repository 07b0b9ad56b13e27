"""One adaptive step in QInfer: the best of 30 random Pauli measurements, then updating 2,000 particles."""

import numpy as np
from qinfer import SMCUpdater, tomography
from timing import answer, median_seconds, read_job

np.random.seed(0)
basis = tomography.pauli_basis(1)
model, prior = tomography.TomographyModel(basis), tomography.GinibreDistribution(basis)
state, updater = prior.sample(), SMCUpdater(model, 2000, prior)
heuristic = tomography.BestOfKMetaheuristic(updater, tomography.RandomPauliHeuristic(updater), k=30)


def step(chance):
    measurement = heuristic()
    updater.update(int(chance < measurement["meas"][0] @ state[0]), measurement)


answer(median_seconds(step, np.random.random(read_job()["steps"]))[0])
