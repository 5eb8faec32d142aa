"""Tests with the daemons that the real one cannot be made to be."""

import contextlib
import json
import os
import tempfile
import threading
import time
import unittest
from dataclasses import replace
from datetime import datetime, timezone
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

import ratelord
from ratelord import Client

INTENT = {"identity": "ci", "workload": "scan", "scope": "global"}
APPROVAL = {"intent_id": "i", "decision": "approve"}


class Handler(BaseHTTPRequestHandler):
    """Gives the server's answers in turn, and then the last for ever."""

    def do_POST(self):
        length = int(self.headers.get("Content-Length", 0))
        self.body = json.loads(self.rfile.read(length) or "null")
        self.server.requests.append(self)
        answers = self.server.answers
        status, body = answers.pop(0) if len(answers) > 1 else answers[0]
        self.send_response(status)
        self.end_headers()
        with contextlib.suppress(OSError):
            while body is None and not self.server.over.wait(0.01):
                self.wfile.write(b" ")  # never silent, never finished
            self.wfile.write(json.dumps(body).encode())

    do_GET = do_POST

    def log_message(self, *_):
        pass


class Faults(unittest.TestCase):
    def fake(self, *answers):
        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        server.answers, server.over = list(answers), threading.Event()
        server.requests = self.requests = []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        self.addCleanup(server.server_close)
        self.addCleanup(server.shutdown)
        self.addCleanup(server.over.set)
        return f"127.0.0.1:{server.server_port}"

    def test_unavailable_denies_unless_told_to_fail_open(self):
        empty = tempfile.TemporaryDirectory()
        self.addCleanup(empty.cleanup)
        for cause, client in {
            "ratelord.sock": Client(data_dir=empty.name),
            "within 0.1 s": Client(self.fake((200, None)), timeout=0.1),
            "disk full": Client(self.fake((503, {"message": "disk full"}))),
            "no decision": Client(self.fake((200, "<html>"))),
            "HTTP 307": Client(self.fake((307, ""))),
        }.items():
            with self.subTest(cause):
                with self.assertLogs("ratelord", "ERROR") as log:
                    with client.guard(**INTENT) as decision:
                        self.assertFalse(decision)
                self.assertEqual(decision.reason, "daemon_unavailable")
                self.assertIn(cause, log.output[0])
                self.assertRaises(ratelord.Denied, decision.keep_alive)

                loose = replace(client, fail_open=True)
                with self.assertLogs("ratelord", "WARNING") as log:
                    with loose.guard(**INTENT) as decision:
                        decision.keep_alive()
                        decision.report(3)
                        self.assertTrue(decision.accepted)
                        self.assertEqual(decision.headers, {})
                self.assertEqual(len(log.output), 1)
                self.assertRaises(ratelord.Unavailable, loose.health)

    def test_the_callers_mistakes_never_fail_open(self):
        client = Client(self.fake((401, "no")), fail_open=True)
        with self.assertRaises(ratelord.RequestError) as caught:
            with client.guard(**INTENT):
                self.fail("the work ran")
        self.assertEqual(caught.exception.status, 401)
        with self.assertRaises(ValueError):
            with client.guard(**INTENT, expected_cost=float("nan")):
                self.fail("the work ran")

    def test_a_daemon_lost_midway_ends_the_work(self):
        client = Client(self.fake((200, APPROVAL), (500, "")))
        with self.assertLogs("ratelord") as log:
            with self.assertRaisesRegex(ratelord.Denied, "unavailable"):
                with client.guard(**INTENT) as decision:
                    decision.keep_alive()
        self.assertIn("not released", log.output[-1])

    def test_an_interrupted_wait_releases_the_reservation(self):
        slow = {**APPROVAL, "modifications": {"wait_seconds": 60}}
        client = Client(self.fake((200, slow)))
        with mock.patch.object(time, "sleep", side_effect=KeyboardInterrupt):
            with self.assertRaises(KeyboardInterrupt):
                with client.guard(**INTENT):
                    self.fail("the work ran")
        self.assertEqual(self.requests[-1].body, {"intent_id": "i", "cost": 0})

    def test_a_switch_is_passed_on(self):
        switch = {**APPROVAL, "modifications": {"identity_switch": "spare"}}
        with Client(self.fake((200, switch))).guard(**INTENT) as decision:
            self.assertEqual(decision.identity_switch, "spare")

    def test_retry_at_may_have_any_precision(self):
        for text, microseconds in {
            "2030-01-02T03:04:05Z": 0,
            "2030-01-02T03:04:05.5Z": 500000,
            "2030-01-02T04:04:05.123456789+01:00": 123456,
        }.items():
            admin = self.fake((200, {"decision": "deny", "retry_at": text}))
            want = datetime(2030, 1, 2, 3, 4, 5, microseconds, timezone.utc)
            with Client(admin).guard(**INTENT) as decision:
                self.assertEqual(decision.retry_at, want)

    def test_the_environment_names_the_daemon_but_no_proxy(self):
        proxy = "http://" + self.fake((502, ""))
        address = self.fake((200, {"status": "warning", "problems": ["p"]}))
        port = address.removeprefix("127.0.0.1")
        for admin, path in {
            address: "/status",
            port: "/status",
            f"0.0.0.0{port}": "/status",
            f"http://{address}/quota/": "/quota/status",
        }.items():
            with self.subTest(admin), mock.patch.dict(
                os.environ,
                RATELORD_ADMIN=admin,
                RATELORD_ADMIN_TOKEN="secret\n",
                http_proxy=proxy,
                https_proxy=proxy,
                no_proxy="",
            ):
                want = ratelord.Health("warning", ("p",))
                self.assertEqual(ratelord.health(), want)
                sent = self.requests[-1]
                self.assertEqual(sent.path, path)
                self.assertEqual(
                    sent.headers["Authorization"], "Bearer secret"
                )

    def test_bad_settings_are_refused_without_showing_secrets(self):
        for admin, token in [
            ("localhost", ""),
            ("localhost:port", ""),
            ("ftp://localhost:1", ""),
            ("http://", ""),
            ("http://me:secret@localhost:1", ""),
            ("localhost:1", "secret\nmore"),
        ]:
            client = Client(admin, token, fail_open=True)
            with self.subTest(admin), self.assertRaises(ValueError) as caught:
                with client.guard(**INTENT):
                    self.fail("the work ran")
            self.assertNotIn("secret", f"{caught.exception} {client}")
        self.assertRaises(ValueError, Client, timeout=0)
