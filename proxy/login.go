package proxy

import (
	"encoding/base64"
	"errors"
	"net/http"
	"strings"

	"github.com/ratelord/ratelord/internal/access"
	"github.com/ratelord/ratelord/internal/util/header"
	"github.com/ratelord/ratelord/proxy/internal/govern"
	"github.com/ratelord/ratelord/proxy/internal/problem"
)

// A caller is a client that has logged in.
type caller struct {
	govern.Login
	// user is AGENT~WORKLOAD~URGENCY~RUN~MAXWAIT, and grant what let it in; nil where anyone may come.
	user  string
	grant *access.Grant
}

// logIn reads USER:PASSWORD, and checks it where that is required. The connection then lasts no longer than the secret.
func (p *Proxy) logIn(r *http.Request, userinfo string) (caller, *problem.Problem) {
	// Passwords hold no colon, and where any will do it is the name that may have one.
	user, password := userinfo, ""
	if i := strings.LastIndexByte(userinfo, ':'); i >= 0 {
		user, password = userinfo[:i], userinfo[i+1:]
	}
	if !p.needsLogin(r) {
		return caller{Login: govern.ParseLogin(user, 0), user: user}, nil
	}
	agent, _, _ := strings.Cut(user, "~")
	grant, refusal := p.access.LogIn(strings.TrimSpace(agent), password)
	if refusal != nil {
		p.deny(r, user, "a login", *refusal)
		return caller{}, badLogin(refusal.Reason)
	}
	if strings.TrimSpace(agent) == "" {
		user = grant.Name + user[len(agent):]
	}
	connOf(r).session.bind(grant)
	return caller{govern.ParseLogin(user, grant.Ceiling), user, grant}, nil
}

// needsLogin is false on the Unix socket, whose file mode stands in for passwords.
func (p *Proxy) needsLogin(r *http.Request) bool { return p.access != nil && !connOf(r).from.socket }

func badLogin(reason string) *problem.Problem {
	return problem.New(http.StatusProxyAuthRequired,
		"%s. This proxy needs an agent's name and its secret or password: "+
			"use `ratelord run`, AGENT:SECRET@HOST:PORT in the proxy URL, or HOST:PORT/-/AGENT:SECRET in the base URL.",
		reason)
}

// unreachable words a failure to connect, and records it if the guard is the cause.
func (p *Proxy) unreachable(r *http.Request, who caller, to endpoint, err error) *problem.Problem {
	if errors.Is(err, problem.ErrNotAllowed) && p.access != nil {
		p.deny(r, who.user, "a connection to "+to.address(),
			access.Refusal{Cause: access.HostRefused, Reason: err.Error()})
	}
	return problem.Unreachable(to.name, err)
}

func (p *Proxy) deny(r *http.Request, user, what string, refusal access.Refusal) {
	const runField = 3
	fields := strings.SplitN(user+"~~~~", "~", runField+2)
	p.access.Deny(r.Context(), access.Denial{
		Refusal: refusal, Agent: fields[0], Run: fields[runField], Client: connOf(r).RemoteAddr().String(), What: what,
	})
}

// proxyUserinfo returns the request's Basic proxy credentials, or else the login of the port that it came to.
func proxyUserinfo(r *http.Request) string {
	scheme, encoded, _ := strings.Cut(header.First(r.Header, "Proxy-Authorization"), " ")
	decoded, err := base64.StdEncoding.DecodeString(strings.TrimSpace(encoded))
	if err != nil || !strings.EqualFold(scheme, "basic") {
		return connOf(r).from.login + ":"
	}
	return string(decoded)
}
