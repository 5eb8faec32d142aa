package sim

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/anthropic"
)

// A Client is the HTTP library that a job uses.
type Client struct {
	name, userAgent string
	// timeout is how much silence it takes before it gives up; 0 for any.
	timeout time.Duration
	// retries says that it comes back when a refusal tells it to. Otherwise a refusal ends its job.
	retries bool
}

var (
	clients = []Client{
		{name: "gh", userAgent: "GitHub CLI 2.63.0"},
		{name: "fetch", userAgent: "node", timeout: 300 * time.Second},
		{name: "pygithub", userAgent: "PyGithub/Python", timeout: 15 * time.Second},
	}
	// retrying is the client of runaways and steady traffic, and of jobs unless another is chosen.
	retrying = Client{userAgent: clients[0].userAgent, retries: true}
)

// ClientNames lists the clients that FindClient knows.
func ClientNames() (names []string) {
	for _, c := range clients {
		names = append(names, c.name)
	}
	return names
}

// FindClient returns a client that never retries, by name.
func FindClient(name string) (*Client, error) {
	for i := range clients {
		if strings.EqualFold(clients[i].name, name) {
			return &clients[i], nil
		}
	}
	return nil, fmt.Errorf("the client %.40q is not one of %s", name, strings.Join(ClientNames(), ", "))
}

// hold returns how long the proxy holds this client if it names no wait, and for how long the proxy's interim
// answers keep it from timing out.
func (c *Client) hold(model, write bool) (wait, keptAlive time.Duration) {
	p := provider.PatienceOf(c.userAgent, write)
	if model {
		p = anthropic.New(anthropic.Host).Patience(http.Header{"User-Agent": {c.userAgent}},
			&provider.Call{Write: true})
	}
	return p.Longest(true), provider.MostContinues * p.Every
}
