"""These tests run only on Windows Python. `.ci/windows` runs them under Wine, with the files in wine/."""

import sys

collect_ignore_glob = [] if sys.platform == "win32" else ["test_*.py"]
