package testenv

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// Call uses a route on the socket. A refusal is an *api.Error.
func (d *Daemon) Call(method, route string, in, out any) error {
	return adminclient.New(d.DataDir).Call(d.t.Context(), method, route, in, out)
}

// Read gets a route, such as /metrics, from the admin listener.
func (d *Daemon) Read(route string, headers ...string) Reply {
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}
	return Send(d.t.Context(), client, http.MethodGet, "http://"+d.Admin+route, "",
		slices.Concat([]string{"Authorization:"}, headers)...)
}

// Status returns GET /status.
func (d *Daemon) Status() (status api.Status) {
	d.t.Helper()
	d.check(d.Call(http.MethodGet, "/status", nil, &status))
	return status
}

// An Event is a line of GET /events, by the names that users see.
type Event map[string]any

// Events returns the events of a type that have all the given fields and values, compared as text:
//
//	d.Events("intent_decided", "agent_id", "triage", "decision", "deny")
func (d *Daemon) Events(eventType string, fieldsAndValues ...any) (found []Event) {
	d.t.Helper()
	const pageSize = 10000
	for after, n := 0.0, pageSize; n == pageSize; {
		route := fmt.Sprintf("/events?type=%s&limit=%d&after=%.0f", eventType, pageSize, after)
		body, err := adminclient.New(d.DataDir).Open(d.t.Context(), http.MethodGet, route, nil)
		d.check(err)
		lines := json.NewDecoder(body)
		for n = 0; lines.More(); n++ {
			var e Event
			d.check(lines.Decode(&e))
			after = e["seq"].(float64)
			if e.has(fieldsAndValues) {
				found = append(found, e)
			}
		}
		body.Close()
	}
	return found
}

// Event waits for one of Events, and returns the first.
func (d *Daemon) Event(eventType string, fieldsAndValues ...any) Event {
	d.t.Helper()
	var found []Event
	Eventually(d.t, fmt.Sprintf("%s with %v", eventType, fieldsAndValues), func() bool {
		found = d.Events(eventType, fieldsAndValues...)
		return len(found) > 0
	})
	return found[0]
}

func (e Event) has(fieldsAndValues []any) bool {
	for pair := range slices.Chunk(fieldsAndValues, 2) {
		if fmt.Sprint(e[pair[0].(string)]) != fmt.Sprint(pair[1]) {
			return false
		}
	}
	return true
}
