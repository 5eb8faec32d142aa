package provider

import (
	"strings"
	"time"
)

const (
	// unknownWrite is short, because a client that times out may send its write again.
	unknownWrite = 5 * time.Second
	// modelWait outlasts a window of a minute. A model's harness kills a command that is silent for 120 s.
	modelWait = 65 * time.Second
	// fetchWait leaves GitHub its share of the 300 s after which fetch gives up.
	fetchWait = 280 * time.Second
	// briskly keeps alive a client whose time-out may be as short as httpx's 5 s.
	briskly = 3 * time.Second
)

// A client is how long some programs can be held in silence, and how often they need a 100 Continue to bear more.
type client struct {
	marks       []string // parts of a User-Agent; one that begins with ^ must open it
	read, write time.Duration
	continueGap time.Duration
}

// clients are tried in order. A read whose time-out is not known is held until the client leaves, which costs it no
// more than a refusal. 100 Continue breaks fetch and Go's client, so it goes only to those known to take it.
var clients = [...]client{
	{marks: []string{" Agent/", "^github-mcp-server"}, read: modelWait, write: modelWait},
	{marks: []string{"^Renovate"}, read: 45 * time.Second, write: 45 * time.Second}, // 60 s in all
	// PyGithub allows 15 s of silence, and Ruby 60 s.
	{marks: []string{"PyGithub/"}, read: 10 * time.Second, write: unknownWrite, continueGap: 10 * time.Second},
	{marks: []string{"^Octokit Ruby", "^Faraday", "^Ruby"}, read: 45 * time.Second, write: unknownWrite,
		continueGap: briskly},
	{marks: []string{"python-requests/"}, read: AnyTime, write: AnyTime, continueGap: briskly},
	{marks: []string{"aiohttp/"}, read: fetchWait, write: unknownWrite, continueGap: briskly}, // 300 s in all
	{
		marks: []string{"^Python-urllib/", "^python-urllib3/", "^python-httpx/", "^GitHubKit/Python", "^github3.py/"},
		read:  AnyTime, write: unknownWrite, continueGap: briskly,
	},
	{marks: []string{"GitHub CLI", "go-gh", "go-github", "go-gitlab", "glab/", "curl/", "^git/"}, read: AnyTime,
		write: AnyTime},
	{marks: []string{"octokit-", "octokit.js", "^undici", "^Bun/"}, read: fetchWait, write: fetchWait},
}

var (
	nodeFetch     = client{read: fetchWait, write: fetchWait}
	unknownClient = client{read: AnyTime, write: unknownWrite}
)

// PatienceOf says how a client can be held if it names no wait of its own.
func PatienceOf(userAgent string, write bool) Patience {
	c := clientOf(userAgent)
	p := Patience{Wait: c.read, Continue: c.continueGap > 0, Every: c.continueGap}
	if write {
		p.Wait = c.write
	}
	return p
}

func clientOf(userAgent string) *client {
	if userAgent == "node" {
		return &nodeFetch
	}
	for i := range clients {
		for _, mark := range clients[i].marks {
			if opening, opens := strings.CutPrefix(mark, "^"); opens && strings.HasPrefix(userAgent, opening) ||
				!opens && strings.Contains(userAgent, mark) {
				return &clients[i]
			}
		}
	}
	return &unknownClient
}
