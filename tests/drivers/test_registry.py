import pytest

from drivers.errors import SettingsError
from drivers.mounts import elliptec
from drivers.registry import counter_driver, counter_names, mount_driver, mount_names


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install a package that declares these entry points."""

    def with_points(text):
        folder = tmp_path / "acme-1.0.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
        (folder / "entry_points.txt").write_text(text)
        monkeypatch.syspath_prepend(tmp_path)

    return with_points


def test_every_built_in_driver_describes_its_settings():
    for driver in [*map(mount_driver, mount_names()), *map(counter_driver, counter_names())]:
        for name, field in driver.settings.model_fields.items():
            assert field.description, (driver.title, name)
            assert field.examples or not field.is_required(), (driver.title, name)


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(SettingsError, match='Did you mean "elliptec"'):
        mount_driver("Eliptec")
    with pytest.raises(SettingsError, match="Choose from: tdc1, abacus"):
        counter_driver("elliptec")


def test_entry_points_add_drivers_but_replace_none(install):
    install("[labctl.mounts]\nacme = drivers.mounts.elliptec:DRIVER\nelliptec = drivers.mounts.apt:DRIVER\n")
    assert mount_driver("acme") is mount_driver("elliptec") is elliptec.DRIVER


@pytest.mark.parametrize(
    ("target", "words"),
    [("acme_gone:DRIVER", "did not load"), ("drivers.mounts.apt:DRIVER", "not a CounterDriver")],
)
def test_a_broken_entry_point_harms_only_itself(install, target, words):
    install(f"[labctl.counters]\nacme = {target}\n")
    assert counter_driver("tdc1").title
    with pytest.raises(SettingsError, match=words):
        counter_driver("acme")


@pytest.mark.parametrize(
    ("typed", "port"),
    [
        (" com3", "COM3"),
        ("COM3:", "COM3"),
        (r"\\.\COM12", "COM12"),
        ("USB: dp03abcd", "usb:DP03ABCD"),
        ("/dev/ttyUSB0 ", "/dev/ttyUSB0"),
    ],
)
def test_a_port_has_one_spelling_so_that_mounts_can_share_it(typed, port):
    assert elliptec.ElliptecSettings(port=typed).endpoint() == port
