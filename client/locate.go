package client

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

// An endpoint is where the daemon is and how to reach it.
type endpoint struct {
	name      string // for messages
	url       string
	token     string
	transport *http.Transport
}

func locate(o Options) (endpoint, error) {
	// A Transport without Proxy ignores HTTPS_PROXY, which usually names the daemon's own proxy port.
	transport := &http.Transport{DisableKeepAlives: true}
	if o.Admin == "" && o.DataDir == "" {
		o.Admin = os.Getenv("RATELORD_ADMIN")
	}
	if o.Admin == "" {
		socket := filepath.Join(cmp.Or(o.DataDir, defaultDataDir()), "ratelord.sock")
		transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		}
		return endpoint{name: socket, url: "http://localhost", transport: transport}, nil
	}
	base, err := adminURL(strings.TrimSpace(o.Admin))
	if err != nil {
		return endpoint{}, err
	}
	token := strings.TrimSpace(cmp.Or(o.Token, os.Getenv("RATELORD_ADMIN_TOKEN")))
	if strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return endpoint{}, errors.New("the admin token (RATELORD_ADMIN_TOKEN) must be one line of printable ASCII")
	}
	return endpoint{base, base, token, transport}, nil
}

func adminURL(address string) (string, error) {
	bare := !strings.Contains(address, "://")
	if bare {
		address = "http://" + address
	}
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil ||
		bare && u.Port() == "" {
		// The address is not repeated, since it may hold a password.
		return "", errors.New("the admin address (RATELORD_ADMIN) must be host:port or an http(s) URL with no user, " +
			"such as 127.0.0.1:7468")
	}
	// The daemon reads the same variable, where these hosts mean every interface.
	if host := u.Hostname(); host == "" || net.ParseIP(host).IsUnspecified() {
		u.Host = net.JoinHostPort("127.0.0.1", u.Port())
	}
	return u.Scheme + "://" + u.Host + strings.TrimRight(u.EscapedPath(), "/"), nil
}

// defaultDataDir must agree with the ratelord command.
func defaultDataDir() string {
	if dir := os.Getenv("RATELORD_DATA_DIR"); dir != "" {
		return dir
	}
	state := os.Getenv("XDG_STATE_HOME")
	if state == "" && (runtime.GOOS == "darwin" || runtime.GOOS == "windows") {
		state, _ = os.UserConfigDir()
	}
	if state == "" {
		home, _ := os.UserHomeDir()
		state = filepath.Join(home, ".local", "state")
	}
	return filepath.Join(state, "ratelord")
}
