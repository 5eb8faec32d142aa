"""Ask a ratelord daemon for quota before spending any.

    with ratelord.guard(identity="ci", workload="scan", scope="global") as d:
        if d.accepted:
            session.get(url, headers=d.headers)

guard and health belong to a Client that has the default settings.
"""

from ._client import Client, Decision, Denied, Health
from ._daemon import RequestError, Unavailable

__all__ = [
    "Client",
    "Decision",
    "Denied",
    "Health",
    "RequestError",
    "Unavailable",
    "guard",
    "health",
]

guard = Client().guard
health = Client().health
