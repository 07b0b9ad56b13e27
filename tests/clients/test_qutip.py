"""The forms of a channel agree with QuTiP's."""

import json

import numpy as np
import pytest

from labctl.base.pauli import rho_from_bloch
from labctl.inference.channels import forms
from tests.clients.client import run_client
from tests.labctl.experiments.process.benches import random_kraus, transfer_of

pytestmark = pytest.mark.clients

CONVERT = """
    import json, sys
    import numpy as np
    import qutip

    first, second = (
        qutip.kraus_to_super([qutip.Qobj(each) for each in np.array(real) + 1j * np.array(imag)])
        for real, imag in json.loads(sys.argv[1])
    )
    paulis = [qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    signs = np.diag([1, 1, -1, 1])  # its chi has a trace of 4, and is in the basis I, X, -Y, Z
    matrices = {
        "choi": qutip.to_choi(first).full() / 2,
        "chi": signs @ qutip.to_chi(first).full() @ signs / 4,
        "transfer": np.array([[(a * first(b)).tr() / 2 for b in paulis] for a in paulis]),
        "weights": np.sort([(each.dag() * each).tr().real / 2 for each in qutip.to_kraus(first)])[::-1],
        "fidelity": np.array(qutip.process_fidelity(first, second)),
    }
    print(json.dumps({name: [each.real.tolist(), each.imag.tolist()] for name, each in matrices.items()}))
"""


@pytest.mark.parametrize(("count", "count_of_target"), [(1, 1), (2, 1), (4, 3)])
def test_the_conversions(count, count_of_target):
    rng = np.random.default_rng(count)
    choi, target = (
        forms.choi_of_transfer(transfer_of(random_kraus(rng, each))) for each in (count, count_of_target)
    )
    sent = [[each.real.tolist(), each.imag.tolist()] for each in map(forms.kraus, (choi, target))]
    theirs = {
        name: np.array(real) + 1j * np.array(imag)
        for name, (real, imag) in run_client(CONVERT, json.dumps(sent)).items()
    }
    assert rho_from_bloch(choi) == pytest.approx(theirs["choi"], abs=1e-9)
    assert forms.chi(choi) == pytest.approx(theirs["chi"], abs=1e-9)
    assert forms.pauli_transfer(choi) == pytest.approx(theirs["transfer"], abs=1e-9)
    assert forms.kraus_weights(choi)[:count] == pytest.approx(theirs["weights"][:count], abs=1e-9)
    assert forms.process_fidelity(choi, target) == pytest.approx(theirs["fidelity"], abs=1e-6)
