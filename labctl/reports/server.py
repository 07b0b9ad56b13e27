"""The live view's web server. It has four addresses, none of which names a file, and it changes nothing."""

from __future__ import annotations

import os
import re
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import TYPE_CHECKING, Any

from labctl.base.errors import InputError
from labctl.records.folder import RunFolder
from labctl.records.progress import read_progress
from labctl.reports.gauges import trend_heights
from labctl.reports.templating import render

if TYPE_CHECKING:
    from labctl.reports.live import LiveRun, View

_LOOPBACK = "127.0.0.1"
# A web site can point its own name at this computer, but the browser then sends that name. Any port will do,
# since an SSH tunnel may change it.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)


class LiveServer(ThreadingTCPServer):
    """Serves one run on the loopback interface. Port 0 takes any that is free."""

    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # on Windows it would share a port that is in use

    def __init__(self, folder: RunFolder, port: int = 0) -> None:
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"Cannot listen on port {port}: {error.strerror}. Choose another --port."
            ) from None
        self.folder = folder
        self.url = f"http://{_LOOPBACK}:{self.server_address[1]}/"
        self.end_shown = threading.Event()
        """Set once a browser has the view of the run's end."""
        self._run: LiveRun | None = None
        self._starting = threading.Lock()

    def progress_html(self) -> str:
        """Return what the run itself last said. That needs no analysis, so it is quick and never lags."""
        progress = read_progress(self.folder.progress_path)
        if progress is None or self.folder.outcome().status != "running":
            return ""
        at = time.strftime("%H:%M:%S", time.localtime(progress.unix_s))
        return render("progress.html", progress=progress, at=at, trend_heights=trend_heights)

    def view(self) -> View:
        """Return the run's newest view. The numerical libraries load only once somebody is looking."""
        with self._starting:
            from labctl.reports.live import LiveRun

            self._run = self._run or LiveRun(self.folder)
        return self._run.view()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # as when a tab is closed
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: LiveServer
    timeout = 30

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if not _OWN_HOST.fullmatch(self.headers.get("Host", "")):
            self.send_error(HTTPStatus.FORBIDDEN, explain=f"Open {self.server.url} instead")
        elif path == "/":
            self._send(render("live.html", title=self.server.folder.path.resolve().name), "text/html")
        elif path == "/live.js":
            self._send(render("live.js"), "text/javascript")
        elif path == "/progress":
            self._send(self.server.progress_html(), "text/html")
        elif path == "/view":
            self._send_view()
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send_view(self) -> None:
        view = self.server.view()
        if self.headers.get("If-None-Match") == view.tag:
            self.send_response(HTTPStatus.NOT_MODIFIED)
            self.end_headers()
        else:
            self._send(view.html, "text/html", view.tag)
        if not view.running:
            self.server.end_shown.set()

    def _send(self, text: str, kind: str, tag: str = "") -> None:
        content = text.encode()
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        if tag:
            self.send_header("ETag", tag)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep two requests a second out of the terminal."""
