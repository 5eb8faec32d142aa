"""Ask, wait, act."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import re
import sys
import time
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from ._daemon import Daemon, RequestError, Unavailable

log = logging.getLogger("ratelord")

APPROVALS = ("approve", "approve_with_modifications")


@dataclass(frozen=True)
class Health:
    """Work that can wait should not start while status is "degraded"."""

    status: str  # "ok", "warning" or "degraded"
    problems: tuple[str, ...]


class Denied(Exception):
    """A keep-alive was denied, so the work must end."""

    def __init__(self, reason: str, retry_at: datetime | None) -> None:
        super().__init__(reason, retry_at)
        self.reason = reason
        self.retry_at = retry_at

    def __str__(self) -> str:
        when = f"; ask again at {self.retry_at}" if self.retry_at else ""
        return f"keep-alive denied: {self.reason}{when}"


class Decision:
    """The answer to an intent, as given by guard. It is true if accepted."""

    accepted: bool
    reason: str
    """Such as "defer_until_reset", or "daemon_unavailable"."""
    rule: str
    retry_at: datetime | None
    """When to ask again, if the daemon named a time."""
    intent_id: str
    """For `ratelord explain`. Empty if the daemon was unavailable."""
    identity_switch: str
    """Unless empty, the identity that the work must use instead."""

    def __init__(
        self, daemon: Daemon, intent: dict[str, object], fail_open: bool
    ) -> None:
        self._daemon = daemon
        self._intent = intent
        self._fail_open = fail_open
        verdict = self._ask(intent)
        self.intent_id = verdict.get("intent_id", "")
        self._take(verdict)
        self._reserved = self.accepted and bool(self.intent_id)
        changes = verdict.get("modifications", {})
        self.identity_switch = changes.get("identity_switch", "")

    def __bool__(self) -> bool:
        return self.accepted

    def __repr__(self) -> str:
        state = "accepted" if self.accepted else f"denied: {self.reason}"
        return f"<Decision {self.intent_id!r} {state}>"

    @property
    def headers(self) -> dict[str, str]:
        """What a request through the proxy sends to use the reservation."""
        if not self._reserved:
            return {}
        return {
            "X-Ratelord-Intent": self.intent_id,
            "X-Ratelord-Agent": str(self._intent["agent_id"]),
        }

    def keep_alive(self, more_cost: float = 0) -> None:
        """Makes the reservation last another duration_hint, and adds to it.

        Waits if the daemon says so. Raises Denied if the work must end.
        """
        if self.accepted and self.intent_id:
            self._take(self._ask({
                **self._intent,
                "renews": self.intent_id,
                "expected_cost": more_cost or None,
            }))
        if not self.accepted:
            raise Denied(self.reason, self.retry_at)
        self._wait()

    def report(self, cost: float) -> None:
        """Ends the reservation with the cost of the whole work.

        The cost is in the workload's units, through the proxy or not. Only
        the first report counts. Raises Unavailable or RequestError.
        """
        if self._reserved:
            usage = {"intent_id": self.intent_id, "cost": cost}
            self._daemon.call("/usage", usage)
            self._reserved = False

    def _ask(self, intent: dict[str, object]) -> dict[str, Any]:
        try:
            given = {k: v for k, v in intent.items() if v is not None}
            verdict = self._daemon.call("/intent", given)
            if verdict.get("decision") not in (*APPROVALS, "deny"):
                raise self._daemon.unavailable("its answer holds no decision")
            return verdict
        except Unavailable as error:
            if self._fail_open:
                log.warning("client_error: going ahead anyway: %s", error)
            else:
                log.error("client_error: denied: %s", error)
            decision = "approve" if self._fail_open else "deny"
            return {"decision": decision, "reason": "daemon_unavailable"}

    def _take(self, verdict: dict[str, Any]) -> None:
        self.accepted = verdict["decision"] in APPROVALS
        self.reason = verdict.get("reason", "")
        self.rule = verdict.get("rule", "")
        self.retry_at = _parse_time(verdict.get("retry_at"))
        changes = verdict.get("modifications", {})
        self._start_at = time.monotonic() + changes.get("wait_seconds", 0)

    def _wait(self) -> None:
        if self.accepted:
            time.sleep(max(0, self._start_at - time.monotonic()))

    def _release(self) -> None:
        try:
            self.report(0)
        except (Unavailable, RequestError) as error:
            # The work is done, and the reservation runs out by itself.
            log.warning("%s not released: %s", self.intent_id, error)


@dataclass(frozen=True, repr=False)  # a repr would show the token
class Client:
    """Settings for talking to a daemon. Threads may share one.

    With neither admin nor data_dir, the daemon is found at $RATELORD_ADMIN,
    or else on the socket in $RATELORD_DATA_DIR or the default data directory.
    """

    admin: str | None = None
    """The daemon's admin listener, as host:port or a URL."""
    token: str | None = None
    """The admin token. The default is $RATELORD_ADMIN_TOKEN."""
    data_dir: str | os.PathLike[str] | None = None
    """The directory of the daemon's socket. admin outranks it."""
    timeout: float = 5
    """Seconds for each call to the daemon, not for a wait it imposes."""
    fail_open: bool = False
    """Accept, with a warning, when the daemon is unavailable."""

    def __post_init__(self) -> None:
        if not 0 < self.timeout < math.inf:
            raise ValueError("timeout must be a positive number of seconds")

    @contextlib.contextmanager
    def guard(
        self,
        *,
        identity: str,
        workload: str,
        scope: str,
        agent: str | None = None,
        urgency: Literal["high", "normal", "background"] = "normal",
        expected_cost: float | None = None,
        duration_hint: float | None = None,
        pools: Mapping[str, float] | None = None,
    ) -> Generator[Decision, None, None]:
        """Asks for quota, and waits as long as the daemon says.

        The block runs whatever the answer, so check `accepted`. However it
        ends, what is left of the reservation returns to the pool. A mistake
        in the intent raises RequestError.

        agent defaults to the script's name, and expected_cost to the
        workload's average. duration_hint is the seconds that the reservation
        lasts without a keep-alive. pools is what one unit takes from each
        resource, in place of the policy file's entry for the workload.
        """
        intent: dict[str, object] = {
            "agent_id": _script_name() if agent is None else agent,
            "identity_id": identity,
            "workload_id": workload,
            "scope_id": scope,
            "urgency": urgency,
            "expected_cost": expected_cost,
            "duration_hint": duration_hint,
            "pools": dict(pools) if pools else None,
        }
        decision = Decision(self._daemon(), intent, self.fail_open)
        try:
            decision._wait()  # pyright: ignore[reportPrivateUsage]
            yield decision
        finally:
            decision._release()  # pyright: ignore[reportPrivateUsage]

    def health(self) -> Health:
        """Asks how the daemon is. Raises Unavailable, even with fail_open."""
        daemon = self._daemon()
        answer = daemon.call("/status")
        if "status" not in answer:
            raise daemon.unavailable("its answer holds no status")
        return Health(answer["status"], tuple(answer.get("problems", ())))

    def _daemon(self) -> Daemon:
        return Daemon(self.admin, self.token, self.data_dir, self.timeout)


def _script_name() -> str:
    path = os.path.splitext(sys.argv[0] if sys.argv else "")[0]
    if os.path.basename(path) == "__main__":
        path = os.path.dirname(path)
    name = re.sub(r"[^\w.-]", "_", os.path.basename(path), flags=re.ASCII)
    return "python" if name in ("", "-", "-c") else name


def _parse_time(text: str | None) -> datetime | None:
    if not text:
        return None
    # Before Python 3.11, fromisoformat wants six decimals and no Z.
    text = re.sub(r"\.\d+", lambda m: m[0].ljust(7, "0")[:7], text)
    return datetime.fromisoformat(text.replace("Z", "+00:00"))
