package proxy

import (
	"encoding/base64"
	"net/http"
	"strings"

	"github.com/ratelord/ratelord/internal/util/header"
	"github.com/ratelord/ratelord/proxy/internal/govern"
	"github.com/ratelord/ratelord/proxy/internal/problem"
)

var badPassword = problem.New(http.StatusProxyAuthRequired, "this proxy needs an agent's name and password: "+
	"use http://AGENT:PASSWORD@HOST:PORT as the proxy URL, or http://HOST:PORT/-/AGENT:PASSWORD as the base URL.")

// logIn reads USER:PASSWORD. It reports false if passwords are required and this is not one of them.
func logIn(userinfo string, passwords *Passwords) (govern.Login, bool) {
	// Passwords hold no colon, and where any will do it is the name that may have one.
	user, password := userinfo, ""
	if i := strings.LastIndexByte(userinfo, ':'); i >= 0 {
		user, password = userinfo[:i], userinfo[i+1:]
	}
	if passwords == nil {
		return govern.ParseLogin(user, 0), true
	}
	agent, _, _ := strings.Cut(user, "~")
	ceiling, ok := passwords.check(agent, password)
	if !ok {
		return govern.Login{}, false
	}
	return govern.ParseLogin(user, ceiling), true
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
