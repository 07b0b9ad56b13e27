"""The live view's web server. It has four addresses, none of which names a file, and it changes nothing."""

from __future__ import annotations

import os
import re
import sys
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qs

from labctl.base.errors import InputError
from labctl.records.folder import RunFolder
from labctl.reports.live_status import LiveStatus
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
        self.on_view: Callable[[], None] = lambda: None
        """Is called whenever a browser has been sent the figures."""
        self.shows_end: dict[str, bool] = {}
        """For each tab that has asked, whether it last said that it shows the run's end."""
        self.status = LiveStatus(folder)
        self._run: LiveRun | None = None
        self._starting = threading.Lock()

    @property
    def all_tabs_show_the_end(self) -> bool:
        """Whether there is a tab, and none has anything left to fetch."""
        return set(self.shows_end.values()) == {True}

    def page_html(self) -> str:
        """Return the page that a tab loads once, and then fills."""
        command = f'labctl watch "{self.folder.path.resolve()}" --port {self.server_address[1]} --no-open'
        return render("live.html", title=self.folder.path.resolve().name, command=command)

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
        path, _, query = self.path.partition("?")
        if not _OWN_HOST.fullmatch(self.headers.get("Host", "")):
            self.send_error(HTTPStatus.FORBIDDEN, explain=f"Open {self.server.url} instead")
        elif path == "/":
            self._send(self.server.page_html(), "text/html")
        elif path == "/live.js":
            self._send(render("live.js"), "text/javascript")
        elif path == "/progress":
            self._send(self.server.status.html(), "text/html")
            fields = parse_qs(query)
            for tab in fields.get("tab", ()):
                self.server.shows_end[tab] = fields.get("ended") == ["true"]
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
        self.server.on_view()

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
