"""root-tomography's full-rank maximum-likelihood fit."""

import numpy as np
from root_tomography.entity import State
from root_tomography.estimator import reconstruct_state
from root_tomography.experiment import Experiment
from timing import answer, median_seconds, read_job

job = read_job()
real, imag = np.array(job["projectors"])
protocol = list(real + 1j * imag)


def fit(counts):
    experiment = Experiment(counts.shape[1], State, "polynomial")
    experiment.set_data(proto=protocol, nshots=counts.sum(axis=1), clicks=list(counts))
    return reconstruct_state(experiment, rank="full").dm


answer(*median_seconds(fit, np.array(job["counts"], dtype=float)))
