"""The user's own folder for what labctl remembers between commands."""

import hashlib
import os
from pathlib import Path

from platformdirs import user_state_path


def state_file(kind: str, subject: str) -> Path:
    """Return the JSON file for a subject, which may be any text. Nothing is made."""
    folder = Path(os.environ.get("LABCTL_STATE_FOLDER") or user_state_path("labctl", appauthor=False))
    return folder / kind / f"{hashlib.sha256(os.fsencode(subject)).hexdigest()[:32]}.json"
