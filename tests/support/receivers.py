"""Receivers of notifications on 127.0.0.1, and a plant that raises alarms at will."""

import base64
import email
import email.policy
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from standardwebhooks import Webhook

from tests.support.samples import T0, as_frames

SECRET = "whsec_" + base64.b64encode(b"a key of thirty-two bytes, known").decode()
# One signal, measured directly. An oscillation of 1 is a warning, and one of 2 or more an alarm.
TIE = {
    "dt": 0.1,
    "H": [[1.0]],
    "R": 1e-4,
    "inputs": ["tie"],
    "alarms": {"floors": {"tie": 0.5}, "hold_off": 0},
}


class Tie:
    """Registers that plant, and feeds it 30 s at a time."""

    def __init__(self, server, plant_id, start=T0):
        self.server = server
        self.id = plant_id
        self.t = start
        self._random = np.random.default_rng(0)
        server.register(plant_id, TIE)

    def feed(self, amplitude, freq=1.0):
        seconds = 0.1 * np.arange(300)
        y = amplitude * np.sin(2 * np.pi * freq * seconds) + 0.01 * self._random.normal(size=300)
        self.server.post(self.id, as_frames(self.t + seconds, y[:, None]))
        self.t += 30

    def swing(self, amplitude=1.0, freq=1.0):
        """Returns the alarms that are then up."""
        self.feed(amplitude, freq)
        return self.server.status(self.id)["alarms"]

    def rest(self):
        assert self.swing(0) == []

    def act(self, alarm, action, **body):
        response = self.server.http.post(
            f"/v1/plants/{self.id}/alarms/{alarm['id']}/{action}", json=body or None
        )
        assert response.status_code == 200, response.text
        return response.json()

    def listed(self, what, **query):
        response = self.server.http.get(f"/v1/{what}", params={"plant": self.id, **query})
        assert response.status_code == 200, response.text
        return response.json()


class WebhookReceiver(ThreadingHTTPServer):
    """Accepts only what the reference library of Standard Webhooks verifies. It is down until `open`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Hook, bind_and_activate=False)
        self.server_bind()
        self.url = f"http://127.0.0.1:{self.server_port}/hidden-path?key=hidden-key"
        self.status = 204
        self.refused = 0
        self.payloads = []
        self._is_open = False

    def open(self):
        self.server_activate()
        self._is_open = True
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *exception):
        if self._is_open:
            self.shutdown()
        self.server_close()

    def events(self, plant_id):
        """In the order in which they first came."""
        once = {payload["id"]: payload["data"] for payload in list(self.payloads)}
        return [event for event in once.values() if event["plant"] == plant_id]

    def codes(self, plant_id):
        return [event["code"] for event in self.events(plant_id)]


class _Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        payload = Webhook(SECRET).verify(body, dict(self.headers))
        assert payload["id"] == self.headers["webhook-id"] == payload["data"]["event_id"]
        status = self.server.status
        if status < 300:
            self.server.payloads.append(payload)
        else:
            self.server.refused += 1
        self.send_response(status)
        self.end_headers()

    def log_message(self, *arguments):
        pass


class MailServer:
    """An SMTP server that wants a password."""

    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.url = (
            f"mailto://tieline:hidden-password@127.0.0.1:{port}?from=tieline@grid.example&to=a@grid.example"
        )
        self.messages = []
        self._controller = Controller(
            self, "127.0.0.1", port, ready_timeout=60, authenticator=_check_password, auth_require_tls=False
        )

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *exception):
        self._controller.stop()

    async def handle_DATA(self, server, session, envelope):
        if not session.authenticated:
            return "530 Authentication required"
        self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def text(self):
        return "\n".join(message.get_body(["plain"]).get_content() for message in list(self.messages))


def _check_password(server, session, envelope, mechanism, login):
    return AuthResult(success=login.password == b"hidden-password", handled=False)
