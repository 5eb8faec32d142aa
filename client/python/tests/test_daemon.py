"""Tests against the real daemon, which `go test ./client` starts for them.

Its pool holds 100, and its policy file knows the workloads scan, slow and
forbidden.
"""

import contextlib
import json
import os
import ssl
import time
import unittest
from datetime import datetime, timedelta, timezone
from http.client import HTTPConnection, HTTPSConnection

import ratelord


def guard(workload, cost, client=ratelord, **more):
    return client.guard(
        identity=os.environ["TEST_IDENTITY"],
        workload=workload,
        scope="repo:o/r",
        expected_cost=cost,
        duration_hint=600,
        **more,
    )


def admin(route):
    with contextlib.closing(HTTPConnection(os.environ["TEST_ADMIN"])) as c:
        c.request("GET", route)
        return json.load(c.getresponse())


def reserved():
    return sum(pool["reserved"] for pool in admin("/status")["pools"])


def spent(agent):
    rows = admin("/report?by=agent&since=1h")["rows"]
    return sum(row["cost"] for row in rows if row["key"] == agent)


def get_through_proxy(path, headers):
    ca = os.path.join(os.environ["RATELORD_DATA_DIR"], "ca.pem")
    trust = ssl.create_default_context(cafile=ca)
    token = {"Authorization": "Bearer " + os.environ["TEST_TOKEN"]}
    connection = HTTPSConnection(os.environ["TEST_PROXY"], context=trust)
    with contextlib.closing(connection):
        connection.set_tunnel("api.github.com", 443)
        connection.request("GET", path, headers={**token, **headers})
        with connection.getresponse() as answer:
            answer.read()
            return answer.status


class RealDaemon(unittest.TestCase):
    def becomes(self, want, read, *args):
        deadline = time.monotonic() + 15
        while read(*args) != want and time.monotonic() < deadline:
            time.sleep(0.02)
        self.assertEqual(read(*args), want)

    def tearDown(self):
        self.becomes(0, reserved)

    def test_work_draws_on_its_reservation_and_returns_the_rest(self):
        with self.assertRaises(ZeroDivisionError):
            with guard("scan", 60, agent="drawer") as decision:
                self.becomes(60, reserved)
                status = get_through_proxy("/repos/o/a", decision.headers)
                self.assertEqual(status, 200)
                self.becomes(59, reserved)
                raise ZeroDivisionError
        self.becomes(1, spent, "drawer")

    def test_what_does_not_fit_is_deferred(self):
        with guard("scan", 60) as first, guard("scan", 60) as second:
            self.assertTrue(first.accepted)
            self.assertFalse(second.accepted)
        self.assertEqual(second.reason, "defer_until_reset")
        soon = datetime.now(timezone.utc) + timedelta(minutes=30)
        self.assertGreater(second.retry_at, soon)

    def test_a_report_is_charged_once(self):
        client = ratelord.Client(admin=os.environ["TEST_ADMIN"])
        with guard("scan", 20, client, agent="reporter") as decision:
            decision.report(7)
        self.becomes(7, spent, "reporter")

    def test_a_denied_keep_alive_ends_the_work(self):
        with self.assertRaises(ratelord.Denied):
            with guard("scan", 40) as decision:
                decision.keep_alive()
                decision.keep_alive(10)
                self.becomes(50, reserved)
                decision.keep_alive(70)
        self.assertFalse(decision.accepted)

    def test_the_guard_does_the_waiting(self):
        asked = time.monotonic()
        with guard("slow", None) as decision:
            self.assertTrue(decision.accepted)
            self.assertGreaterEqual(time.monotonic() - asked, 0.3)

    def test_a_denial_stands_when_failing_open(self):
        client = ratelord.Client(fail_open=True)
        with guard("forbidden", 1, client) as decision:
            self.assertFalse(decision.accepted)
        self.assertEqual(decision.rule, "test/never")
        self.assertIsNone(decision.retry_at)

    def test_a_mistake_is_named(self):
        with self.assertRaisesRegex(ratelord.RequestError, "expected_cost"):
            with guard("scan", -1):
                self.fail("the work ran")

    def test_health(self):
        # The other tests may have brought the small pool to a warning.
        health = ratelord.health()
        self.assertIn(health.status, ("ok", "warning"))
        self.assertEqual(bool(health.problems), health.status == "warning")
