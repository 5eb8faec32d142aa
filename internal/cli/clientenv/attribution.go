package clientenv

import (
	"cmp"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// Attribution is what a proxy URL says about the requests that use it. Any part may be empty.
type Attribution struct {
	Agent, Workload, Urgency, Run, Password string
	// MaxWait is how long a request may be held. Without one the proxy goes by the client.
	MaxWait *time.Duration
	// MaxUSD is what the Run's model calls may cost in all, in digits.
	MaxUSD string
	// OwnPort has all this said by a port that the daemon opens for it, so that the URL needs no login.
	OwnPort bool
}

const (
	// Separators are the characters that a name in a proxy URL cannot hold.
	Separators = "~:"
	// MaxName is the most bytes that the proxy takes in a name.
	MaxName = 128
	// LongestWait is the longest that the proxy holds a request.
	LongestWait = 24 * time.Hour
	// Placeholder stands for a password where none is needed, since some clients drop a login without one.
	// Renovate and log maskers treat it as a secret, so it must occur in no other text.
	Placeholder = "unused-7c1f9e4b2d"
)

// Login returns the user part of the proxy URL.
func (a Attribution) Login() string {
	parts := []string{a.Agent, a.Workload, a.Urgency, a.Run, seconds(a.MaxWait), a.MaxUSD}
	return strings.TrimRight(strings.Join(parts, "~"), "~")
}

func seconds(d *time.Duration) string {
	if d == nil {
		return ""
	}
	return strconv.FormatFloat(d.Seconds(), 'f', -1, 64)
}

// ProxyURL returns the URL by which a local client reaches a daemon that listens on this address.
func (a Attribution) ProxyURL(listen string) *url.URL {
	if host, port, err := net.SplitHostPort(listen); err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		listen = net.JoinHostPort("127.0.0.1", port)
	}
	proxy := &url.URL{Scheme: "http", Host: listen}
	if user := a.Login(); user != "" || a.Password != "" {
		proxy.User = url.UserPassword(user, cmp.Or(a.Password, Placeholder))
	}
	return proxy
}
