package testenv

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
)

// Owner owns Token.
const Owner = "ada"

// Token is what requests carry unless they say otherwise.
var Token = standin.Token(Owner, 1)

// A Reply is a whole answer. If the exchange failed, Status is 0 and Body is the error.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

func (r Reply) String() string {
	return fmt.Sprintf("%d %.300s (reason %q, Retry-After %q)", r.Status, r.Body, r.Header.Get("X-Ratelord-Reason"),
		r.Header.Get("Retry-After"))
}

// Denied reports whether the proxy refused the request.
func (r Reply) Denied() bool {
	return r.Status == http.StatusForbidden && r.Header.Get("X-Ratelord-Decision") == "deny"
}

// ClientAs returns a client that goes through the proxy with this login, or none, and follows no redirect.
func (d *Daemon) ClientAs(login *url.Userinfo) *http.Client {
	d.t.Helper()
	ca, err := os.ReadFile(filepath.Join(d.DataDir, "ca.pem"))
	d.check(err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	transport := &http.Transport{
		Proxy:           http.ProxyURL(&url.URL{Scheme: "http", Host: d.Listen, User: login}),
		TLSClientConfig: &tls.Config{RootCAs: roots}, DisableCompression: true, MaxIdleConnsPerHost: 256,
	}
	if !d.now.IsZero() {
		transport.TLSClientConfig.Time = func() time.Time { return d.now }
	}
	d.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: 2 * time.Minute,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// Get is Send through the proxy. Like Post, it may be called from any goroutine.
func (d *Daemon) Get(target string, headers ...string) Reply {
	return Send(d.t.Context(), d.Client, http.MethodGet, target, "", headers...)
}

// Post is Send through the proxy.
func (d *Daemon) Post(target, body string, headers ...string) Reply {
	return Send(d.t.Context(), d.Client, http.MethodPost, target, body, headers...)
}

// Send makes a request with Token. The target is a URL, or a path on api.github.com.
// Each header is "Name: value", and an empty value removes it.
func Send(ctx context.Context, client *http.Client, method, target, body string, headers ...string) Reply {
	if strings.HasPrefix(target, "/") {
		target = "https://api.github.com" + target
	}
	req, err := http.NewRequestWithContext(ctx, method, target, strings.NewReader(body))
	if err != nil {
		return Reply{Body: err.Error()}
	}
	req.Header.Set("Authorization", "Bearer "+Token)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ":")
		req.Header.Del(name)
		if value = strings.TrimSpace(value); value != "" {
			req.Header.Set(name, value)
		}
	}
	res, err := client.Do(req)
	if err != nil {
		return Reply{Body: err.Error()}
	}
	defer res.Body.Close()
	text, err := io.ReadAll(res.Body)
	if err != nil {
		return Reply{Body: err.Error()}
	}
	return Reply{res.StatusCode, res.Header, string(text)}
}
