"""`labctl run --watch`: start the live view in a process of its own, which cannot hold up or end the run."""

import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_ADDRESS_WAIT_S = _PAGE_WAIT_S = 10.0


@contextmanager
def launch_watcher(
    folder: Path, notify: Callable[[str], None], wait_for_page: bool = False
) -> Iterator[None]:
    """Show a run in the browser during the block. `notify` hears the address, or why there is none.

    With `wait_for_page`, the block begins once a browser has the page, or after a few seconds without one.
    The watcher learns that the run is over when its standard input closes, even if this process is killed.
    It then stays just long enough for each tab to fetch the last view.
    """
    try:
        watcher = _start(folder)
    except OSError as error:
        notify(f"The live view could not start: {error.strerror}. The run goes on without it.")
        yield
        return
    announced, page_open = threading.Event(), threading.Event()

    def announce() -> None:
        assert watcher.stdout
        with watcher.stdout, suppress(OSError):  # the terminal may have been closed
            address = watcher.stdout.readline().decode(errors="replace").strip()
            notify(f"Live view: {address}" if address else "The live view could not start. Try labctl watch.")
            announced.set()
            watcher.stdout.read()  # it closes the pipe once a browser has the page
        announced.set()
        page_open.set()
        watcher.wait()

    threading.Thread(target=announce, name="live view", daemon=True).start()
    try:
        if wait_for_page:
            page_open.wait(_PAGE_WAIT_S)
        yield
    finally:
        assert watcher.stdin
        watcher.stdin.close()
        announced.wait(_ADDRESS_WAIT_S)  # a short run can end before the watcher is up


def _start(folder: Path) -> subprocess.Popen[bytes]:
    """Start the watcher out of reach of the terminal's Ctrl-C, so that it can show how the run stopped."""
    # -P keeps a lab's own modules in the working folder from hiding ours.
    command = [sys.executable, "-P", "-m", "labctl.reports.watch", str(folder)]
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
