package launch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

// A Way leads this machine's clients to a daemon.
type Way struct {
	Daemon *adminclient.Client
	Status *api.Status
	// Relay stands between the clients and a proxy that speaks TLS. Without one they must speak it themselves.
	Relay Relay
	// Notes are told of what works against the proxy.
	Notes io.Writer
}

// Clients says how to set clients up. For a server it fetches the CA.
func (w Way) Clients(ctx context.Context, a clientenv.Attribution) (o clientenv.Options, err error) {
	o = clientenv.Options{
		DataDir: w.Daemon.DataDir, Remote: w.Daemon.Server != nil, Hosts: w.Status.Hosts,
		Agent: a.Agent, RunCap: a.RunCap(), MaxWait: a.MaxWait, Getenv: os.Getenv,
	}
	if o.Remote {
		if o.DataDir, err = FetchCA(ctx, w.Daemon); err != nil {
			return o, err
		}
	}
	if o.Proxy, err = w.proxyURL(ctx, a, o.DataDir); err != nil {
		return o, err
	}
	for _, warning := range clientenv.Warnings(o) {
		say(w.Notes, "warning: %s: %s", warning.Problem, warning.Fix)
	}
	if a.OwnPort {
		o.Proxy, err = w.openPort(ctx, a)
	}
	return o, err
}

func (w Way) proxyURL(ctx context.Context, a clientenv.Attribution, dir string) (*url.URL, error) {
	proxy := a.ProxyURL(w.Status.Listen)
	if w.Status.TLS != nil {
		proxy.Scheme = "https"
	}
	if server := w.Daemon.Server; server != nil {
		proxy.Host = net.JoinHostPort(server.Hostname(), proxy.Port())
		if advertised, err := url.Parse(w.Status.Advertise); err == nil && advertised.Host != "" {
			proxy.Scheme, proxy.Host = advertised.Scheme, advertised.Host
		}
		if proxy.Scheme == "http" && a.Password != "" && !adminclient.IsLoopback(proxy.Hostname()) {
			say(w.Notes, "warning: the secret goes to %s unencrypted; start the daemon with --tls-cert", proxy.Host)
		}
	}
	if proxy.Scheme == "http" || w.Relay == nil || a.OwnPort {
		return proxy, nil
	}
	local, err := w.Relay(ctx, w, proxy.Host, dir)
	if err != nil {
		return nil, fmt.Errorf("start a relay to %s: %w", proxy.Host, err)
	}
	return a.ProxyURL(local), nil
}

func (w Way) openPort(ctx context.Context, a clientenv.Attribution) (*url.URL, error) {
	if w.Daemon.Server != nil {
		return nil, errors.New("--own-port opens a port on the daemon's machine, so it does not work with a server")
	}
	var port api.Port
	if err := call(ctx, w.Daemon, http.MethodPost, "/ports", api.Port{Login: a.Login()}, &port); err != nil {
		return nil, fmt.Errorf("--own-port: %w", err)
	}
	return &url.URL{Scheme: "http", Host: port.Listen}, nil
}

// closePort may fail, since the daemon closes forgotten ports when it needs room.
func closePort(ctx context.Context, daemon *adminclient.Client, a clientenv.Attribution) {
	_ = call(ctx, daemon, http.MethodDelete, "/ports", api.Port{Login: a.Login()}, nil)
}

// NameAgent gives an attribution that names no agent one that its secret allows, and refuses a name that it does not.
// Where nothing else decides, the name is usual.
func (w Way) NameAgent(a *clientenv.Attribution, usual string) error {
	caller := w.Status.Caller
	if w.Status.Guarded && a.Password == "" {
		say(w.Notes, "warning: this daemon's proxy needs a secret: set %s", adminclient.SecretVar)
	}
	if caller == nil || !w.Status.Guarded || a.Password != w.Daemon.Secret {
		a.Agent = cmp.Or(a.Agent, usual)
		return nil
	}
	if a.Agent == "" {
		a.Agent = strings.NewReplacer("*", cmp.Or(usual, "shell"), "?", "0").Replace(caller.Name)
	}
	switch {
	case caller.Role == api.RoleViewer:
		return fmt.Errorf("%s is a viewer's, which cannot use the proxy; ask for an agent's", adminclient.SecretVar)
	case !text.Glob(caller.Name).Matches(a.Agent):
		return fmt.Errorf("%s is for the agent %q, and not %q; change --agent, or leave it out",
			adminclient.SecretVar, caller.Name, a.Agent)
	}
	return nil
}
