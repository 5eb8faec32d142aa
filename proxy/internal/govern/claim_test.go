package govern

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

func FuzzAttribution(f *testing.F) {
	f.Add("ci~lint~high~run:x", "Agent", "triage", "curl/8", "/repos/o/r")
	f.Add("sentinel:x:y", "Max-Wait", "1e400", "sentinel:external", "/\xff\x1b")
	f.Add("~~:", "Scope", "repo:o/0123456789abcdef", "", "/0123456789abcdef")
	f.Add("", "Cost", "0x1p4", strings.Repeat("é", 200), "")
	f.Fuzz(func(t *testing.T, userinfo, field, value, userAgent, path string) {
		const secret = "0123456789abcdef"
		who := ParseLogin(userinfo, 0)
		r := &http.Request{Method: http.MethodGet, URL: &url.URL{Path: path}, Header: http.Header{relay.OwnHeaderPrefix + field: {value}, "User-Agent": {userAgent}}}
		if who.problem != nil || who.readHeaders(r.Header) != nil {
			return
		}
		who.nameAgent(r.Header, secret)
		in := who.intent(r, &provider.Call{Draws: []event.Draw{{Units: 1}}, Family: "family"}, secret)
		if len(r.Header) != 1 || in.Agent == "" || len(in.Agent) > MaxNameBytes || len(in.Path) > maxPathBytes ||
			strings.HasPrefix(in.Agent, "sentinel:") && in.Agent != event.UnknownAgent ||
			!(in.Cost >= 1 && in.Cost <= maxCost) || in.MaxWait < 0 || in.MaxWait > longestWait {
			t.Fatalf("%+v, with headers %v", in, r.Header)
		}
		for _, s := range []string{in.Agent, in.Workload, in.Scope, in.Run, in.Path} {
			if text.Printable(s) != s || strings.Contains(s, secret) {
				t.Fatalf("%q is unfit for the ledger", s)
			}
		}
	})
}
