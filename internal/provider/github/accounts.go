package github

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strings"

	"github.com/ratelord/ratelord/internal/schema/event"
)

func (g *Host) ownRequest(method, path string) *http.Request {
	return &http.Request{
		Method: method, URL: &url.URL{Scheme: "https", Host: g.name, Path: APIPath(g.name, path)},
		Header: http.Header{"User-Agent": {"ratelord"}, "Accept": {"application/vnd.github+json"}},
	}
}

// Title is GitHub.
func (*Host) Title() string { return "GitHub" }

// APIHost knows that a tenant's other hosts take the credentials of its API.
func (*Host) APIHost(host string) string { return "api." + strings.TrimPrefix(host, "uploads.") }

// HasUser is false for the credentials of an installation or an app.
func (*Host) HasUser(kind string) bool { return kind != installationKind && kind != "basic" }

// MainResource is the pool of most REST calls.
func (*Host) MainResource() string { return core }

// LimitsRequest asks for /rate_limit.
func (g *Host) LimitsRequest() *http.Request { return g.ownRequest(http.MethodGet, "/rate_limit") }

// ReadLimits reads the answer from /rate_limit.
func (*Host) ReadLimits(body []byte) []event.Limits {
	limits, _ := ParseRateLimit(body) // the headers of later answers will serve
	return limits
}

// SaysUnlimited knows an Enterprise Server's words.
func (g *Host) SaysUnlimited(body []byte) bool {
	return !hasPrefixFold(g.name, "api.") && hasPrefixFold(g.ReadError(body), "Rate limiting is not enabled")
}

// OwnerRequest asks for /user.
func (g *Host) OwnerRequest() *http.Request { return g.ownRequest(http.MethodGet, "/user") }

// ReadOwner reads the answer from /user.
func (*Host) ReadOwner(body []byte) string { return decode[struct{ Login string }](body).Login }

// ReadError returns an error's message.
func (*Host) ReadError(body []byte) string { return decode[apiError](body).Message }

// decode returns the zero value for a body that does not fit.
func decode[T any](body []byte) (zero T) {
	var value T
	if json.Unmarshal(body, &value) != nil {
		return zero
	}
	return value
}
