package govern

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/header"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

func setHeader(req *request, d *decision, from http.Header, cached string) {
	h := req.w.Header()
	relay.CopyHeader(h, from)
	label(h, &d.intent, d.verdict, cached)
	if req.via.Base != "" {
		keepInside(h, req.via)
	}
}

// label sets the X-Ratelord-* headers of an answer.
func label(h http.Header, in *event.Intent, v *event.Verdict, cache string) {
	values := make([]string, 0, 4) // one allocation for the usual headers
	set := func(name, value string) {
		if n := len(values); value != "" {
			values = append(values, value)
			h[name] = values[n : n+1 : n+1]
		}
	}
	set("X-Ratelord-Intent", in.ID)
	set("X-Ratelord-Cache", cache)
	if in.Resent > 0 {
		set("X-Ratelord-Resent", strconv.Itoa(in.Resent))
	}
	if v.Shadow {
		set("X-Ratelord-Decision", event.Approve)
		set("X-Ratelord-Shadow", v.Decision)
		return
	}
	set("X-Ratelord-Decision", v.Decision)
	if v.Decision == event.Approve {
		return
	}
	set("X-Ratelord-Reason", v.Reason)
	set("X-Ratelord-Rule", fit(v.Rule, "", maxPathBytes))
	set("X-Ratelord-Identity", fit(v.Switch, "", MaxNameBytes))
	if wait := in.Waited + v.Wait; wait > 0 {
		set("X-Ratelord-Wait", strconv.FormatFloat(wait.Seconds(), 'f', 3, 64))
	}
}

// keepInside points links to the target back at the base URL. It replaces the slices, which others may share.
func keepInside(h http.Header, via *Ingress) {
	origin := "https://" + via.Authority + "/"
	if links := h["Link"]; links != nil {
		inside := make([]string, len(links))
		for i, link := range links {
			inside[i] = strings.ReplaceAll(link, "<"+origin, "<"+via.Base+"/")
		}
		h["Link"] = inside
	}
	location := header.First(h, "Location")
	if path, ok := strings.CutPrefix(location, origin); ok {
		h["Location"] = []string{via.Base + "/" + path}
	} else if strings.HasPrefix(location, "/") && !strings.HasPrefix(location, "//") {
		h["Location"] = []string{via.Base + location}
	}
}
