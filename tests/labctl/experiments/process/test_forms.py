"""The forms of a channel, and the targets, against Jones calculus and SciPy."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calibration.preparation import Preparation
from labctl import InputError
from labctl.analysis.channel_targets import parse_target, storable_target
from labctl.inference.channels import forms
from labctl.inference.channels.model import PreparingOptics, channel_model, model_of_inputs
from labctl.inference.model import Model
from labctl.inference.observations import observe
from tests.labctl.experiments.process.benches import PAULI, random_kraus, transfer_of


@pytest.mark.parametrize("count", [1, 2, 4])
def test_every_form_gives_the_same_output(count):
    kraus = random_kraus(np.random.default_rng(count), count)
    choi, bloch = forms.choi_of_transfer(transfer_of(kraus)), np.array([1, 0.3, 0.5, -0.6])
    rho = np.tensordot(bloch, PAULI, 1) / 2
    output = sum(each @ rho @ each.conj().T for each in kraus)
    own = forms.kraus(choi)
    assert len(own) == count
    assert sum(each @ rho @ each.conj().T for each in own) == pytest.approx(output)
    assert np.einsum("mn,mab,bc,ncd->ad", forms.chi(choi), PAULI, rho, PAULI) == pytest.approx(output)
    assert np.tensordot(forms.pauli_transfer(choi) @ bloch, PAULI, 1) / 2 == pytest.approx(output)
    port = np.array([[0.5, 0.1, -0.3, 0.2]])
    inputs = model_of_inputs(PreparingOptics(Preparation(input_bloch=tuple(bloch[1:]))), np.zeros((1, 2)))
    # At 0°, the two plates together are a QWP at 90°.
    plates = np.diag([1, -1j])
    output = sum(each @ plates @ rho @ (each @ plates).conj().T for each in kraus)
    chance = channel_model(inputs, Model(observe([[0]], [port]))).data.operators[0, 0] @ np.r_[1, choi]
    assert chance == pytest.approx(np.trace(np.tensordot(port[0], PAULI, 1) @ output).real)


def test_a_quarter_wave_plate_turns_d_into_r_which_is_positive_s3():
    assert forms.mueller(parse_target("qwp:0")) @ [1, 0, 1, 0] == pytest.approx([1, 0, 0, 1])
    assert parse_target("qwp:0") == pytest.approx(parse_target("1,0,0,1j"))
    assert forms.mueller(parse_target([[1, 0], [0, 0]]))[:2, :2] == pytest.approx(np.ones((2, 2)))


def test_the_nearest_rotation_is_the_one_that_scipy_aligns():
    transfer = transfer_of(random_kraus(np.random.default_rng(5), 2))
    best = Rotation.align_vectors(transfer[1:, 1:].T, np.eye(3))[0]
    axis, angle_deg, fidelity = forms.nearest_rotation(forms.choi_of_transfer(transfer))
    assert axis * angle_deg == pytest.approx(best.as_rotvec(degrees=True))
    assert fidelity == pytest.approx((1 + np.vdot(best.as_matrix(), transfer[1:, 1:])) / 4)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("hadamard", "HWP: 22.5°"),
        ("X", "rx:180"),
        ("s", "rz:90"),
        ("T", np.diag([1, np.exp(0.25j * np.pi)])),
        ("Y", "[[0, -i], [i, 0]]"),
        ("identity", np.eye(4)),
        ("ry:90", "1,0,0,0; 0,0,0,1; 0,0,1,0; 0,-1,0,0"),
    ],
)
def test_targets_that_are_the_same(one, other):
    assert parse_target(storable_target(other)) == pytest.approx(parse_target(one))


@pytest.mark.parametrize("target", ["", "cnot", "hwp", "hwp:nan", "1,0,0", "0,0,0,0", np.diag([1, 1, -1, 1])])
def test_what_is_no_channel_is_refused(target):
    with pytest.raises(InputError, match="--target"):
        parse_target(target)
