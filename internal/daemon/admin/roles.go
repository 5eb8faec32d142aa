package admin

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/access"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

// A GET needs a viewer, and any other route an operator. These are the exceptions, by pattern.
var (
	publicRoutes = []string{"GET /healthz", "GET /ca.pem"}
	// agentRoutes are open to an agent too. Each must keep it to its own name.
	agentRoutes = []string{
		"GET /status", "GET /events", "GET /explain/{id}", "GET /report", "GET /reservations", "GET /hosts",
		"POST /intent", "POST /usage", "POST /identities/resolve",
	}
	operatorReads = []string{"GET /access"}
	// loopbackWrites need no secret where reading needs none.
	loopbackWrites = []string{"POST /intent", "POST /usage"}
)

func reads(r *http.Request) bool { return r.Method == http.MethodGet || r.Method == http.MethodHead }

// allows reports whether a role may use the route that has this pattern.
func allows(role string, r *http.Request, pattern string) bool {
	switch role {
	case api.RoleOperator:
		return true
	case api.RoleViewer:
		return reads(r) && !slices.Contains(operatorReads, pattern)
	}
	return slices.Contains(agentRoutes, pattern)
}

// A visit is a request that has been let in.
type visit struct {
	// grant is nil without a secret.
	grant *access.Grant
	// confined says that the grant's role and name bound the call, which they do not on the socket.
	confined bool
	// recorded says that the route writes its own operator_action.
	recorded bool
}

type visitKey struct{}

func visitOf(ctx context.Context) *visit {
	if c, ok := ctx.Value(visitKey{}).(*visit); ok {
		return c
	}
	return &visit{}
}

func (c *visit) actor() string {
	if c.grant == nil {
		return access.LocalActor
	}
	return c.grant.Name
}

// Recorder is for a route that writes its own operator_action, in place of the usual one. It returns the actor.
func Recorder(ctx context.Context) (actor string) {
	c := visitOf(ctx)
	c.recorded = true
	return c.actor()
}

// Bounds returns the grant that bounds a call, or nil.
func Bounds(ctx context.Context) *access.Grant {
	if c := visitOf(ctx); c.confined {
		return c.grant
	}
	return nil
}

// ownAgent returns the grant of a call that is confined to an agent's own name, or nil.
func ownAgent(ctx context.Context) *access.Grant {
	if grant := Bounds(ctx); grant != nil && grant.Role == api.RoleAgent {
		return grant
	}
	return nil
}

// CheckAgent refuses an agent's secret anything that is another agent's.
func CheckAgent(ctx context.Context, agent string) error {
	if grant := ownAgent(ctx); grant != nil && !grant.Covers(agent) {
		return api.Errorf(http.StatusForbidden, "this secret is only for what is the agent %q's own", grant.Name)
	}
	return nil
}

// ownQuery keeps an agent's secret to its own rows of a route that filters by agent.
func ownQuery(next http.Handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if grant := ownAgent(r.Context()); grant != nil {
			q, err := query(r)
			if err != nil {
				return err
			}
			agent := q.Get("agent")
			if agent == "" && !text.Glob(grant.Name).Literal() {
				return api.Errorf(http.StatusForbidden, "this secret is for the agents %q: name one with --agent",
					grant.Name)
			} else if agent == "" {
				agent = grant.Name
			}
			if err := CheckAgent(r.Context(), agent); err != nil {
				return err
			}
			q.Set("agent", agent)
			r.URL.RawQuery = q.Encode()
		}
		next.ServeHTTP(w, r)
		return nil
	}
}

// statusFor says who asks. For an agent it keeps only what names no other, so a new field is left out until it is
// added here.
func statusFor(ctx context.Context, s api.Status) api.Status {
	if grant := visitOf(ctx).grant; grant != nil {
		s.Caller = &grant.Access
	}
	grant := ownAgent(ctx)
	if grant == nil {
		return s
	}
	own := api.Status{
		Status: s.Status, Time: s.Time, Version: s.Version, Listen: s.Listen, Admin: s.Admin, Hosts: s.Hosts,
		Shadow: s.Shadow, Policy: api.Policy{Hash: s.Policy.Hash}, Ledger: s.Ledger, Providers: s.Providers,
		Stopping: s.Stopping, Guarded: s.Guarded, TLS: s.TLS, Advertise: s.Advertise, Caller: s.Caller,
		BackOffs: s.BackOffs, Unpriced: s.Unpriced,
	}
	concerns := func(agents string) bool { return grant.Covers(agents) || text.Glob(agents).Matches(grant.Name) }
	for _, o := range s.Overrides {
		if concerns(o.Agent) {
			own.Overrides = append(own.Overrides, o)
		}
	}
	for _, b := range s.Budgets {
		if b.Agent == "" || concerns(b.Agent) {
			own.Budgets = append(own.Budgets, b)
		}
	}
	for _, p := range s.Pools {
		p.Agents = slices.DeleteFunc(slices.Clone(p.Agents), func(a api.Agent) bool { return !grant.Covers(a.ID) })
		p.Holds = slices.DeleteFunc(slices.Clone(p.Holds), func(h api.Hold) bool { return !grant.Covers(h.Agent) })
		p.Culprit, p.Culprits = "", nil
		p.Summary = p.Resource + " of " + p.Owner + " is " + p.State + "."
		own.Pools = append(own.Pools, p)
	}
	return own
}

// serveVisit runs the route, and sees to it that the ledger has any action of an operator's, with its actor.
func serveVisit(o Options, mux *http.ServeMux, c *visit, w http.ResponseWriter, r *http.Request) {
	r = r.WithContext(context.WithValue(r.Context(), visitKey{}, c))
	if _, pattern := mux.Handler(r); reads(r) || slices.Contains(agentRoutes, pattern) {
		mux.ServeHTTP(w, r)
		return
	}
	answer := &statusWriter{ResponseWriter: w}
	mux.ServeHTTP(answer, r)
	if answer.status == http.StatusOK && !c.recorded {
		action, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
		o.OnAction(c.actor(), action, r.Method+" "+r.URL.Path)
	}
}

// unrecorded is for a route that is no operator's action.
func unrecorded(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		Recorder(r.Context())
		next.ServeHTTP(w, r)
	}
}

type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

// Unwrap is for [http.ResponseController].
func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
