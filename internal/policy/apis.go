package policy

import (
	"cmp"
	"fmt"
	"net/textproto"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	maxAPIPools   = 32
	longestPeriod = 31 * 24 * time.Hour
	// SharedByHost is the API.SharedBy under which all credentials draw on one pool.
	SharedByHost = "host"
)

// An API is what the file says of a host, where its answers do not.
type API struct {
	Host string `json:"host"`
	// Credential is the header that holds the key, in canonical form.
	Credential string `json:"credential,omitempty"`
	SharedBy   string `json:"shared_by,omitempty"`
	// Limits are on all calls, those of Pools too. The shortest comes first.
	Limits  []Rate    `json:"limits,omitempty"`
	Refusal Refusal   `json:"refusal,omitzero"`
	Pools   []APIPool `json:"pools,omitempty"`
}

// A Refusal is what means "too fast", beside 429.
type Refusal struct {
	Status []int `json:"status"`
}

// An APIPool is the paths that have a limit of their own.
type APIPool struct {
	Name   string      `json:"name"`
	Paths  []text.Glob `json:"path"`
	Limits []Rate      `json:"limits,omitempty"`
}

// A Rate allows so many calls in any period.
type Rate struct {
	Calls  float64
	Period time.Duration
}

func (r Rate) String() string {
	for _, unit := range [...]string{"d", "h", "m", "s"} {
		if length := periodUnits[unit]; r.Period%length == 0 {
			return fmt.Sprintf("%.0f/%d%s", r.Calls, r.Period/length, unit)
		}
	}
	return fmt.Sprintf("%.0f/%v", r.Calls, r.Period)
}

// MarshalText writes the rate as the file does.
func (r Rate) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

var unlistedAPI API

// API returns what the file says of a host, which may be nothing. Callers must not change it.
func (s *Set) API(host string) *API {
	for i := range s.APIs {
		if s.APIs[i].Host == host {
			return &s.APIs[i]
		}
	}
	return &unlistedAPI
}

// APIOf is API for the host that ends an owner's name, as in user:ada@gitlab.com.
func (s *Set) APIOf(owner string) *API { return s.API(owner[strings.LastIndexByte(owner, '@')+1:]) }

// PoolOf returns the name of the first pool that has a path, or "".
func (a *API) PoolOf(path string) string {
	for _, p := range a.Pools {
		if slices.ContainsFunc(p.Paths, func(g text.Glob) bool { return g.Matches(path) }) {
			return p.Name
		}
	}
	return ""
}

// LimitsOfPool returns those of the pool with this name, if there is one.
func (a *API) LimitsOfPool(name string) []Rate {
	for _, p := range a.Pools {
		if p.Name == name {
			return p.Limits
		}
	}
	return nil
}

func (r *reader) apis(list *yaml.Node) (apis []API) {
	hosts := map[string]int{}
	for _, item := range r.list(list, "apis") {
		entry := r.mapping(item, "an API", "host", "credential", "shared_by", "limits", "refusal", "pools")
		r.require(entry, "host")
		api := API{
			Host:       r.apiHost(entry.get("host"), hosts),
			Credential: r.headerName(entry.get("credential")),
			Limits:     r.rates(entry.get("limits")),
			Refusal:    r.refusal(entry.get("refusal").node),
			Pools:      r.apiPools(entry.get("pools").node),
		}
		if r.keyword(entry.get("shared_by"), "credential", SharedByHost) == SharedByHost {
			api.SharedBy = SharedByHost
		}
		apis = append(apis, api)
	}
	slices.SortFunc(apis, func(a, b API) int { return cmp.Compare(a.Host, b.Host) })
	return apis
}

func (r *reader) apiHost(f field, taken map[string]int) string {
	written := r.name(f)
	if written == "" {
		return ""
	}
	host := strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(written), ":443"), ".")
	u, err := url.Parse("https://" + host)
	if err != nil || u.Host != host || u.Hostname() == "" || strings.ContainsAny(host, "*=,") {
		r.errorf(f.node, "host %s is not one host's name; write it as in api.example.com, with no "+
			"scheme, path or pattern",
			quote(written))
	} else if line, repeated := taken[host]; repeated {
		r.errorf(f.node, "duplicate host %s, first on line %d; join the two entries", quote(host), line)
	}
	taken[host] = f.node.Line
	return host
}

var headerNameForm = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]{0,47}$`)

// headerName does not quote a mistake, which may be the key itself.
func (r *reader) headerName(f field) string {
	name := r.name(f)
	if name != "" && !headerNameForm.MatchString(name) {
		r.errorf(f.node, "%s is not the name of a header; write one such as X-Api-Key, and leave the key itself out",
			f.key)
	}
	return textproto.CanonicalMIMEHeaderKey(name)
}

var periodUnits = map[string]time.Duration{
	"s": time.Second, "sec": time.Second, "second": time.Second,
	"m": time.Minute, "min": time.Minute, "minute": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hour": time.Hour,
	"d": 24 * time.Hour, "day": 24 * time.Hour,
}

func (r *reader) rates(list field) (rates []Rate) {
	for _, f := range r.oneOrMore(list) {
		written, ok := r.scalar(f)
		if !ok {
			continue
		}
		rate, ok := parseRate(written)
		switch {
		case !ok:
			r.errorf(f.node, "the limit %s is not CALLS/PERIOD; write a whole number of calls without separators "+
				"and a period from 1s to 31d, as in [10/s, 1000/1h]", quote(written))
		case slices.ContainsFunc(rates, func(other Rate) bool { return other.Period == rate.Period }):
			r.errorf(f.node, "the limit %s has the same period as another; keep the lower", quote(written))
		default:
			rates = append(rates, rate)
		}
	}
	slices.SortFunc(rates, func(a, b Rate) int { return cmp.Compare(a.Period, b.Period) })
	return rates
}

func parseRate(written string) (Rate, bool) {
	count, per, _ := strings.Cut(strings.ToLower(written), "/")
	calls, whole := parseWhole(strings.TrimSpace(count))
	period := periodUnits[strings.TrimSpace(per)]
	if period == 0 {
		period, _ = ParseDuration(per) // 0 after a mistake
	}
	return Rate{calls, period}, whole && calls >= 1 && period >= time.Second && period <= longestPeriod
}

func (r *reader) refusal(node *yaml.Node) (refusal Refusal) {
	if node != nil && node.Kind != yaml.MappingNode {
		r.errorf(node, "refusal is %s; write it as in refusal: {status: 503}", describe(node))
		return refusal
	}
	entry := r.mapping(node, "a refusal", "status")
	if node != nil {
		r.require(entry, "status")
	}
	for _, f := range r.oneOrMore(entry.get("status")) {
		written, ok := r.scalar(f)
		status, _ := strconv.Atoi(written) // 0 after a mistake
		if ok && (status < 400 || status > 599) {
			r.errorf(f.node, "status %s is not that of an error; write one from 400 to 599, such as 503",
				quote(written))
		}
		refusal.Status = append(refusal.Status, status)
	}
	return refusal
}

func (r *reader) apiPools(list *yaml.Node) (all []APIPool) {
	for _, item := range r.list(list, "pools") {
		entry := r.mapping(item, "an API's pool", "name", "path", "limits")
		r.require(entry, "name")
		r.require(entry, "path")
		p := APIPool{Name: r.pool(entry.get("name")), Limits: r.rates(entry.get("limits"))}
		switch {
		case p.Name == string(pools.Requests) || strings.Contains(p.Name, "/"):
			r.errorf(item, "a pool cannot be named %s; choose a word of your own, such as search", quote(p.Name))
		case p.Name != "" && slices.ContainsFunc(all, func(other APIPool) bool { return other.Name == p.Name }):
			r.errorf(item, "duplicate pool %s; give one pool all its paths, as in path: [/a/*, /b/*]", quote(p.Name))
		case len(all) == maxAPIPools:
			r.errorf(item, "an API has at most %d pools; join some with patterns", maxAPIPools)
		}
		for _, f := range r.oneOrMore(entry.get("path")) {
			path := r.name(f)
			if path != "" && (!strings.ContainsAny(path[:1], "/*") || strings.ContainsAny(path, "?{ ")) {
				r.errorf(f.node, "path %s matches no request; begin it with a slash, write * for what varies, "+
					"and leave out the method, host and query, as in \"/v2/search/*\"", quote(path))
			}
			p.Paths = append(p.Paths, text.Glob(path))
		}
		all = append(all, p)
	}
	return all
}
