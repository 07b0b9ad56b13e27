"""Notice when a lab's own `drivers`, `calibration` or `simulators` module hides ours."""

from importlib.util import find_spec
from pathlib import Path


def check_not_shadowed() -> None:
    """Raise `ImportError`, naming the module in the way, unless all three are the ones beside labctl."""
    home = Path(__file__).resolve().parents[2]
    for name in ("calibration", "drivers", "simulators"):
        spec = find_spec(name)
        if spec is None:
            raise ImportError(f"labctl's package {name!r} is missing. Install labctl-photonics again.")
        found = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), name)).resolve()
        if found != home / name / "__init__.py":
            raise ImportError(
                f"{found} hides labctl's own package {name!r}. Rename it (to lab_{name}, say), or start "
                "Python in another folder."
            )
