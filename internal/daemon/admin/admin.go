// Package admin serves the daemon's routes and its dashboard.
package admin

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/access"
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
	Bill(context.Context, url.Values) (*report.Bill, error)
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
	Release(ctx context.Context, id string) error
	// Declarer names the agent of a declared intent, or is "".
	Declarer(id string) string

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
	Access  *access.Keeper
	// Routes are more routes by pattern, for both listeners. roles.go says who may use them.
	Routes map[string]http.Handler
	// OnAction records an operator's action that its route has not.
	OnAction func(actor, action, message string)
}

// Socket returns the handler for the Unix socket: every route, to whoever may open the file.
func Socket(o Options) http.Handler {
	mux := routes(o)
	mux.Handle("POST /reload", reload(o.Backend, true))
	for pattern, route := range o.Backend.LocalRoutes() {
		mux.Handle(pattern, unrecorded(route))
	}
	return withSafeHeaders(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		grant, _ := o.Access.Identify(secretOf(r)) // here a secret only names its holder
		serveVisit(o, mux, &visit{grant: grant}, w, r)
	}))
}

func routes(o Options) *http.ServeMux {
	b, mux := o.Backend, http.NewServeMux()
	mux.Handle("/", unrouted(mux))
	for pattern, route := range o.Routes {
		mux.Handle(pattern, route)
	}
	mux.Handle("GET /metrics", o.Metrics)
	mux.Handle("GET /healthz", answer(func(*http.Request) (any, error) {
		if err := b.Health(); err != nil {
			return nil, api.Errorf(http.StatusServiceUnavailable, "%v", err)
		}
		return map[string]string{"status": api.OK}, nil
	}))
	mux.Handle("GET /status", answer(func(r *http.Request) (any, error) { return status(b, r) }))
	mux.Handle("GET /events", ownQuery(stream("application/x-ndjson", func(w io.Writer, q url.Values) error {
		return report.Events(w, o.Ledger, q)
	})))
	mux.Handle("GET /records", stream("application/octet-stream", func(w io.Writer, q url.Values) error {
		return report.Records(w, o.Ledger, q)
	}))
	mux.Handle("GET /explain/{id}", answer(func(r *http.Request) (any, error) {
		explanation, err := report.Explain(o.Ledger, r.PathValue("id"))
		if err != nil {
			return nil, err
		}
		return explanation, CheckAgent(r.Context(), explanation.Agent)
	}))
	mux.Handle("GET /report", ownQuery(spending(b)))

	mux.Handle("POST /intent", WithBody(b.Declare))
	mux.Handle("POST /usage", WithBody(func(ctx context.Context, u api.UsageRequest) (api.UsageRequest, error) {
		if agent := b.Declarer(u.IntentID); agent != "" {
			if err := CheckAgent(ctx, agent); err != nil {
				return u, err
			}
		}
		return u, b.Settle(u)
	}))
	mux.Handle("POST /pause", WithBody(b.Pause))
	mux.Handle("POST /limit", WithBody(b.Limit))
	mux.Handle("POST /resume", WithBody(b.Resume))
	mux.Handle("POST /backoffs/lift", WithBody(b.Lift))
	mux.Handle("GET /reservations", answer(func(r *http.Request) (any, error) {
		anothers := func(held api.Reservation) bool { return CheckAgent(r.Context(), held.Agent) != nil }
		return orEmpty(slices.DeleteFunc(b.Reservations(), anothers)), nil
	}))
	mux.Handle("DELETE /reservations/{id}", answer(func(r *http.Request) (any, error) {
		return map[string]string{"released": r.PathValue("id")}, b.Release(r.Context(), r.PathValue("id"))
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
			return api.Errorf(http.StatusForbidden,
				"another file can be named only on the daemon's machine: run `ratelord reload FILE` there")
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
	s := statusFor(r.Context(), b.Status(chart, fleet))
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
		var spent interface{ WriteCSV(io.Writer) error }
		if report.WantsBill(q) {
			spent, err = b.Bill(r.Context(), q)
		} else {
			spent, err = b.Report(r.Context(), q)
		}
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
			return api.Errorf(http.StatusNotFound, "no route %.80q: try /status, /report, /events or /metrics",
				r.URL.Path)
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
