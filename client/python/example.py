"""Reserves quota for some GitHub calls, then makes them through the proxy.

    ratelord run -- python3 client/python/example.py IDENTITY OWNER/REPO...

IDENTITY is the daemon's name for the token in $GITHUB_TOKEN.
"""

import os
import sys
from urllib.request import Request, urlopen

import ratelord

if len(sys.argv) < 3 or "GITHUB_TOKEN" not in os.environ:
    sys.exit(__doc__)
identity, *repos = sys.argv[1:]
credentials = {"Authorization": f"Bearer {os.environ['GITHUB_TOKEN']}"}

with ratelord.guard(
    identity=identity,
    workload="repo_scan",
    scope="global",
    pools={"core": 1},
    expected_cost=len(repos),
    duration_hint=60,
) as decision:
    if decision.accepted:
        for repo in repos:
            url = f"https://api.github.com/repos/{repo}"
            headers = {**credentials, **decision.headers}
            with urlopen(Request(url, headers=headers)) as answer:
                print(repo, answer.status)
            decision.keep_alive()
    else:
        print("skipped:", decision.reason)
