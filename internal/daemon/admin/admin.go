// Package admin serves the daemon's routes and its dashboard.
package admin

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/ledger"
)

// Backend is the daemon as the routes see it. It checks the values in a body; their names and types are checked here.
// An *api.Error is answered with its status, and any other error with a 500.
type Backend interface {
	Status(chart, fleet bool) api.Status
	// Health is nil while the proxy can serve.
	Health() error
	Declare(context.Context, api.IntentRequest) (api.IntentVerdict, error)
	Settle(api.UsageRequest) error
	Report(context.Context, url.Values) (*report.Report, error)
	Reload(api.ReloadRequest) (api.Policy, error)
	// Stop begins the shutdown, and does not wait for it.
	Stop()
	// LocalRoutes gives, by pattern, more routes for the Unix socket alone.
	LocalRoutes() map[string]http.Handler

	Pause(context.Context, api.PauseRequest) (api.Changed, error)
	Limit(context.Context, api.LimitRequest) (api.Changed, error)
	Resume(context.Context, api.ResumeRequest) (api.Changed, error)
	Lift(context.Context, api.LiftRequest) ([]api.BackOff, error)
	Reservations() []api.Reservation
	Release(id string) error

	Identities() []api.Identity
	AddIdentity(context.Context, api.IdentityRequest) (api.Identity, error)
	RemoveIdentity(name string) error
	ResolveIdentity(context.Context, api.ResolveRequest) (api.Resolved, error)
}

// Options are what the routes answer from. All are required.
type Options struct {
	Backend Backend
	Ledger  *ledger.Ledger
	Metrics http.Handler
}

// Socket returns the handler for the Unix socket: every route, to whoever may open the file.
func Socket(o Options) http.Handler {
	mux := routes(o)
	mux.Handle("POST /reload", reload(o.Backend, true))
	mux.Handle("GET /records", stream("application/octet-stream", func(w io.Writer, q url.Values) error {
		return report.Records(w, o.Ledger, q)
	}))
	for pattern, route := range o.Backend.LocalRoutes() {
		mux.Handle(pattern, route)
	}
	return withSafeHeaders(mux)
}

func routes(o Options) *http.ServeMux {
	b, mux := o.Backend, http.NewServeMux()
	mux.Handle("/", unrouted(mux))
	mux.Handle("GET /metrics", o.Metrics)
	mux.Handle("GET /healthz", answer(func(*http.Request) (any, error) {
		if err := b.Health(); err != nil {
			return nil, api.Errorf(http.StatusServiceUnavailable, "%v", err)
		}
		return map[string]string{"status": api.OK}, nil
	}))
	mux.Handle("GET /status", answer(func(r *http.Request) (any, error) { return status(b, r) }))
	mux.Handle("GET /events", stream("application/x-ndjson", func(w io.Writer, q url.Values) error {
		return report.Events(w, o.Ledger, q)
	}))
	mux.Handle("GET /explain/{id}", answer(func(r *http.Request) (any, error) {
		return report.Explain(o.Ledger, r.PathValue("id"))
	}))
	mux.Handle("GET /report", spending(b))

	mux.Handle("POST /intent", WithBody(b.Declare))
	mux.Handle("POST /usage", WithBody(func(_ context.Context, u api.UsageRequest) (api.UsageRequest, error) {
		return u, b.Settle(u)
	}))
	mux.Handle("POST /pause", WithBody(b.Pause))
	mux.Handle("POST /limit", WithBody(b.Limit))
	mux.Handle("POST /resume", WithBody(b.Resume))
	mux.Handle("POST /backoffs/lift", WithBody(b.Lift))
	mux.Handle("GET /reservations", answer(func(*http.Request) (any, error) { return orEmpty(b.Reservations()), nil }))
	mux.Handle("DELETE /reservations/{id}", answer(func(r *http.Request) (any, error) {
		return map[string]string{"released": r.PathValue("id")}, b.Release(r.PathValue("id"))
	}))
	mux.HandleFunc("POST /stop", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, http.StatusOK, map[string]string{"status": "stopping"})
		_ = http.NewResponseController(w).Flush() // the daemon stops whether or not the caller hears of it
		b.Stop()
	})

	mux.Handle("GET /identities", answer(func(*http.Request) (any, error) { return orEmpty(b.Identities()), nil }))
	mux.Handle("POST /identities", WithBody(b.AddIdentity))
	mux.Handle("POST /identities/resolve", WithBody(b.ResolveIdentity))
	mux.Handle("DELETE /identities/{name}", answer(func(r *http.Request) (any, error) {
		return map[string]string{"removed": r.PathValue("name")}, b.RemoveIdentity(r.PathValue("name"))
	}))
	return mux
}

// reload takes a file only from the socket: errors quote the file, and the admin token is no right to read the disk.
func reload(b Backend, takesFile bool) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		data, err := readBody(w, r)
		if err != nil {
			return err
		}
		var req api.ReloadRequest
		if len(bytes.TrimSpace(data)) > 0 {
			if err := decode(data, &req); err != nil {
				return err
			}
		}
		if req.File != "" && !takesFile {
			return api.Errorf(http.StatusForbidden, "another file can be named only on the daemon's machine: run `ratelord reload FILE` there")
		}
		return answer(func(*http.Request) (any, error) { return b.Reload(req) })(w, r)
	}
}

func status(b Backend, r *http.Request) (any, error) {
	q, err := query(r)
	if err != nil {
		return nil, err
	}
	chart, err := flag(q, "chart")
	if err != nil {
		return nil, err
	}
	fleet, err := flag(q, "fleet")
	if err != nil {
		return nil, err
	}
	s := b.Status(chart, fleet)
	s.Pools = orEmpty(s.Pools)
	return s, nil
}

func spending(b Backend) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		q, err := query(r)
		if err != nil {
			return err
		}
		format := q.Get("format")
		if format != "" && format != "json" && format != "csv" {
			return api.Errorf(http.StatusBadRequest, "format %.40q is not one of json, csv", format)
		}
		q.Del("format")
		spent, err := b.Report(r.Context(), q)
		if err != nil {
			return err
		}
		if format == "csv" {
			w.Header().Set("Content-Type", "text/csv; charset=utf-8")
			return spent.WriteCSV(w)
		}
		writeJSON(w, http.StatusOK, spent)
		return nil
	}
}

// unrouted answers in JSON where the mux would answer in plain text.
func unrouted(mux *http.ServeMux) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		var allowed []string
		for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodDelete} {
			if _, pattern := mux.Handler(&http.Request{Method: method, URL: r.URL}); pattern != "/" {
				allowed = append(allowed, method)
			}
		}
		if allowed == nil {
			return api.Errorf(http.StatusNotFound, "no route %.80q: try /status, /report, /events or /metrics", r.URL.Path)
		}
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return api.Errorf(http.StatusMethodNotAllowed, "%.80q takes %s", r.URL.Path, strings.Join(allowed, " or "))
	}
}

// orEmpty makes JSON say [] and not null.
func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}
