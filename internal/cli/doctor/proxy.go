package doctor

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github"
)

const (
	probeTimeout = 20 * time.Second
	// decisionHeader is on every answer that the proxy governed.
	decisionHeader = "x-ratelord-decision"
)

var errPassword = errors.New("the proxy wants an agent's name and password")

// A target is a governed host: GitHub's, or else a model provider's.
type target struct {
	host   string
	gitHub bool
}

// probeURL is a route that costs no quota.
func (t target) probeURL() string {
	if t.gitHub {
		return "https://" + t.host + github.APIPath(t.host, "/rate_limit")
	}
	return "https://" + t.host + "/v1/models"
}

// checkProxy goes the whole way to the host with a client that is known to be set up well.
func checkProxy(ctx context.Context, proxy *url.URL, t target, ca *x509.Certificate) Check {
	roots := x509.NewCertPool()
	roots.AddCert(ca)
	client := &http.Client{Timeout: probeTimeout, Transport: &http.Transport{
		Proxy: http.ProxyURL(proxy), TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true,
		OnProxyConnectResponse: func(_ context.Context, _ *url.URL, _ *http.Request, res *http.Response) error {
			if res.StatusCode == http.StatusProxyAuthRequired {
				return errPassword
			}
			return nil
		},
	}}
	var res *http.Response
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, t.probeURL(), nil)
	if err == nil {
		res, err = client.Do(req)
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return Check{"proxy", Failed, "the daemon signs with another CA than ca.pem, as it does after a rotation",
			restart}
	} else if errors.Is(err, errPassword) {
		return Check{"proxy", Failed, errPassword.Error(),
			"pass --agent, and put its password in RATELORD_PROXY_PASSWORD"}
	} else if err != nil {
		return Check{"proxy", Failed, err.Error(), "see the daemon's log, and that nothing blocks " + proxy.Host}
	}
	defer res.Body.Close()

	var answer struct{ Message string }
	_ = json.NewDecoder(io.LimitReader(res.Body, 1<<16)).Decode(&answer) // the status alone will do
	detail := fmt.Sprintf("%s: %s %s", t.host, res.Status, answer.Message)
	switch {
	case res.StatusCode >= http.StatusInternalServerError:
		return Check{"proxy", Failed, detail,
			"check the network; behind a company's proxy, start the daemon with --upstream-proxy and --upstream-ca"}
	case res.Header.Get(decisionHeader) == "deny":
		return Check{"proxy", Warning, detail, "see `ratelord explain " + res.Header.Get("X-Ratelord-Intent") + "`"}
	}
	// A private server or a model provider gives a caller without a token 401 or 404, which is still its own answer.
	return Check{Name: "proxy", Result: OK, Detail: t.host + " answers through it"}
}
