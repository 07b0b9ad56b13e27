"""The watcher's process: `labctl watch`, and what `launch` starts for `labctl run --watch`."""

import os
import sys
import threading
import time
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from labctl.records.folder import RunFolder
from labctl.reports.server import LiveServer

_LONGEST_STAY_S = 90.0  # a tab in the background may ask only once a minute
_BELOW_NORMAL_PRIORITY = 0x4000


@contextmanager
def serving(folder: RunFolder, port: int = 0) -> Iterator[LiveServer]:
    """Serve a run's live view during the block."""
    with LiveServer(folder, port) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.05,), name="live server", daemon=True)
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def open_browser(url: str) -> None:
    """Open a page without waiting, as some browsers return only when they are closed."""
    threading.Thread(target=webbrowser.open, args=(url,), name="browser", daemon=True).start()


def give_way() -> None:
    """Let the run have the processor whenever both want it. Call it before the analysis is imported."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    if sys.platform == "win32":
        import ctypes

        this_process = ctypes.c_void_p(-1)
        ctypes.windll.kernel32.SetPriorityClass(this_process, _BELOW_NORMAL_PRIORITY)
    else:
        with suppress(OSError):
            os.nice(10)


def _wait_until_input_closes() -> None:
    if sys.platform == "win32":  # a pending read of the pipe would hold up the loading of SciPy's DLLs
        import _winapi
        import msvcrt

        with suppress(OSError):
            while True:
                _winapi.PeekNamedPipe(msvcrt.get_osfhandle(sys.stdin.fileno()))
                time.sleep(0.2)
    else:
        sys.stdin.buffer.read()


def _watch_for_launcher(folder: RunFolder) -> None:
    """Print the address, and serve until standard input has closed and every tab shows the end."""
    give_way()
    # The browser must not inherit the pipe: the launcher closes it, and a write would then be fatal.
    launcher = os.fdopen(os.dup(sys.stdout.fileno()), "w", encoding="utf-8")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    with serving(folder) as server:
        print(server.url, file=launcher, flush=True)
        server.on_view = launcher.close
        open_browser(server.url)
        _wait_until_input_closes()
        deadline_s = time.monotonic() + _LONGEST_STAY_S
        while not server.all_tabs_show_the_end and time.monotonic() < deadline_s:
            time.sleep(0.2)


if __name__ == "__main__":
    _watch_for_launcher(RunFolder(sys.argv[1]))
