"""Opening a URL that holds a secret. A browser's command line can be read by every user of the machine."""

import secrets
import threading
import webbrowser
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

from weylwalk.errors import WeylwalkError

PATIENCE_SECONDS = 30


def open_privately(url: str) -> None:
    """The browser is given an address on loopback instead, which leads to `url` once."""
    path, unused, answered = f"/{secrets.token_urlsafe(16)}", threading.Lock(), threading.Event()

    class Redirect(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            if self.path != path or not unused.acquire(blocking=False):
                self.send_error(404)
                return
            self.send_response(302)
            self.send_header("Location", quote(url, safe="%/:#=[]@"))
            self.send_header("Cache-Control", "no-store")
            self.send_header("Content-Length", "0")
            self.end_headers()
            answered.set()

        def log_message(self, *details: object) -> None:
            """Nothing is logged."""

    def launch(address: str) -> None:
        """Some browsers return only when they are closed."""
        if not webbrowser.open(address):
            answered.set()

    with ThreadingHTTPServer(("127.0.0.1", 0), Redirect) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        threading.Thread(
            target=launch, args=(f"http://127.0.0.1:{server.server_port}{path}",), daemon=True
        ).start()
        answered.wait(PATIENCE_SECONDS)
        server.shutdown()
    if not unused.locked():
        raise WeylwalkError("no browser opened the dashboard: `weylwalk dashboard --print` gives its URL")
