package cache

import (
	"bytes"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/header"
)

// A Request is a GET or a GraphQL query.
type Request struct {
	Validator   provider.Validator
	Fingerprint [16]byte
	Owner       string
	// Rotates marks a short-lived token in Authorization, whose successor may reuse its bodies.
	Rotates bool

	Authority, URI string
	URL            *url.URL
	// Header is the one that goes upstream. Send may add a validator to it.
	Header  http.Header
	GraphQL bool
	Body    []byte
	// KeepUntagged stores an answer that has no ETag, which can serve only as a stale copy.
	KeepUntagged bool
}

// A Read is the cache's part in one request. Apart from Release, its methods are for one goroutine. In order:
// Offer, LikelyFree and Follow before the verdict; then Stale, or Await after following, or Gather, Send, Answered and
// Finish. Close is always due.
type Read struct {
	cache *Cache
	req   Request
	key   key
	shard *shard
	// control is the request's Cache-Control.
	control directives

	entry *entry
	// conditional says that the client sent validators. They go upstream unchanged, and a 304 is the client's.
	conditional bool
	// inherited is the validator guessed for an entry that another token stored.
	inherited string
	// validating says that the validator upstream is the cache's.
	validating bool
	storing    bool
	sentAt     time.Time
	version    version

	// ownFlight is the flight that this read may lead, and followed the one that it has joined.
	ownFlight flight
	followed  *flight
	// earlier ends with the equal call that was out when this read took the lead.
	earlier <-chan struct{}
}

// Begin returns nil if the cache must stay out of the request.
func (c *Cache) Begin(req Request) *Read {
	if c == nil {
		return nil
	}
	h := req.Header
	control := parseDirectives(h)
	if control.noStore || h["Range"] != nil || h["If-Match"] != nil || h["If-Unmodified-Since"] != nil {
		return nil
	}
	r := &Read{cache: c, req: req, shard: c.shard(req.Owner), control: control}
	r.key = key{fingerprint: req.Fingerprint, request: digest(&req)}
	r.conditional = h["If-None-Match"] != nil || h["If-Modified-Since"] != nil
	r.ownFlight.key = flightKey{r.key, strings.Join(h["If-None-Match"], ","), h.Get("If-Modified-Since")}
	r.entry = r.find(r.key)
	return r
}

func (r *Read) find(k key) *entry {
	e, ok := r.cache.entries.GetIfPresent(k)
	if !ok {
		return nil
	}
	if variant, _ := r.cache.variant(e.header, r.req.Header); variant != e.variant {
		return nil
	}
	return e
}

func (r *Read) usable(e *entry) bool {
	return e != nil && e.content != nil && !e.inspect(&r.req).unusable
}

func (r *Read) revalidatable(e *entry) bool {
	return !r.req.GraphQL && e != nil && hasTag(e.header) && r.usable(e) && !e.content.mayHidePage
}

// hasTag is false for an empty ETag too. GitHub gives one to notifications, and then calls every copy current.
func hasTag(h http.Header) bool {
	return strings.Trim(strings.TrimPrefix(header.First(h, "Etag"), "W/"), `" `) != ""
}

// LikelyFree reports whether GitHub will probably answer 304.
func (r *Read) LikelyFree() bool {
	e := r.entry
	if e == nil || e.unchanged < unchangedEnough {
		return false
	}
	if r.conditional {
		tags := r.req.Header["If-None-Match"]
		return tags == nil || namesTag(tags, e.header.Get("Etag"))
	}
	return r.revalidatable(e)
}

// Offer describes the stale copy, if there is one that the caller could be given.
func (r *Read) Offer(now time.Time) event.Offer {
	e := r.entry
	if e == nil || e.version != r.shard.version() || !r.usable(e) {
		return event.Offer{}
	}
	age := now.Sub(e.asOf)
	if age < 0 || age >= r.control.maxAge {
		return event.Offer{}
	}
	return event.Offer{HasCopy: true, CopyAge: age, MaxStale: r.control.maxStale}
}

// Stale returns the offered copy, or nil if its owner has written since the offer.
func (r *Read) Stale(now time.Time) *Answer {
	offer := r.Offer(now)
	if !offer.HasCopy {
		return nil
	}
	a := &Answer{Status: http.StatusOK, Header: maps.Clone(r.entry.header), Body: r.entry.content.body}
	a.Header["Age"] = []string{strconv.Itoa(int(offer.CopyAge.Seconds()))}
	a.Header["Date"] = []string{r.entry.asOf.UTC().Format(http.TimeFormat)}
	if namesTag(r.req.Header["If-None-Match"], a.Header.Get("Etag")) {
		a.Status = http.StatusNotModified
		a.Body = nil
		delete(a.Header, "Content-Length")
	}
	return a
}

// Send adds the cache's validator to the request, if it has one. It reports whether others share the call.
func (r *Read) Send(now time.Time) (followed bool) {
	// The wall clock, because the monotonic one stands still while a laptop sleeps.
	r.sentAt = now.Round(0)
	followed, r.version = r.markSent()
	if r.entry == nil || r.earlier != nil {
		r.entry = r.find(r.key) // another read may have stored one during the hold
	}
	switch {
	case r.conditional:
	case r.revalidatable(r.entry):
		r.validateWith(r.entry.header["Etag"])
	case r.entry == nil && r.req.Rotates && r.inherit():
		r.validateWith([]string{r.inherited})
	}
	return followed
}

func (r *Read) validateWith(etag []string) {
	r.validating = true
	r.req.Header["If-None-Match"] = etag
}

// inherit takes the entry of the installation token that last made this request. That may be another installation's,
// since tokens minted elsewhere have no known owner; a 304 proves that this token would get the very same body.
// It proves nothing about Link, which therefore stays with its owner.
func (r *Read) inherit() bool {
	latest, ok := r.cache.entries.GetIfPresent(key{request: r.key.request, latest: true})
	if !ok {
		return false
	}
	e := r.find(key{fingerprint: latest.latestToken, request: r.key.request})
	if !r.revalidatable(e) || e.header["Link"] != nil && e.owner != r.req.Owner {
		return false
	}
	r.entry = e
	r.inherited = e.tagFor(&r.req)
	return true
}

// Validating reports whether the request's If-None-Match is the cache's, and not the client's.
func (r *Read) Validating() bool { return r.validating }

// Revalidated reports whether an answer with this status confirms the stored one.
func (r *Read) Revalidated(status int) bool { return r.validating && status == http.StatusNotModified }

// Answered takes the head of upstream's answer; refused marks a rate-limit refusal. If GitHub confirmed the stored
// answer, it returns that. Otherwise wantsBody says whether to call Finish once the body is whole.
func (r *Read) Answered(status int, h http.Header, refused bool) (confirmed *Answer, wantsBody bool) {
	if refused || status == http.StatusTooManyRequests || status >= http.StatusInternalServerError {
		r.complete(nil)
		return nil, false
	}
	if isForOneCaller(h) {
		r.complete(nil)
		if r.Revalidated(status) {
			confirmed = r.confirm(h)
		}
		r.cache.entries.Invalidate(r.key)
		return confirmed, false
	}
	switch {
	case r.Revalidated(status):
		confirmed = r.confirm(h)
		r.store(r.entry.content, storable(confirmed.Header), r.unchangedRate(true))
		r.complete(confirmed)
		return confirmed, false
	case status == http.StatusNotModified:
		r.noteClientHit(h)
	default:
		r.storing = status == http.StatusOK && (hasTag(h) || r.req.KeepUntagged || r.control.maxStale > 0)
		// The old copy is known to be out of date from here on, whether or not a new one arrives whole.
		if r.entry != nil {
			r.cache.entries.Invalidate(r.key)
		}
	}
	// A 403 may be a refusal that was not recognised.
	wantsBody = r.storing || status != http.StatusForbidden && r.Followed()
	if !wantsBody {
		r.complete(nil)
	}
	return nil, wantsBody
}

// Finish takes a whole answer, and keeps its header.
func (r *Read) Finish(a Answer) {
	a.Body = bytes.Clone(a.Body)
	if r.storing {
		unchanged := r.entry != nil && r.entry.content != nil && bytes.Equal(r.entry.content.body, a.Body)
		r.store(&content{body: a.Body}, storable(a.Header), r.unchangedRate(unchanged))
	}
	r.complete(&a)
}

// confirm joins the stored answer to the headers of the 304 that confirmed it.
func (r *Read) confirm(fresh http.Header) *Answer {
	h := maps.Clone(r.entry.header)
	if r.inherited != "" {
		maps.DeleteFunc(h, func(name string, _ []string) bool { return describesToken(name) })
		tag := strings.TrimPrefix(r.inherited, "W/")
		if strings.HasPrefix(h.Get("Etag"), "W/") {
			tag = "W/" + tag
		}
		h["Etag"] = []string{tag}
	}
	for name, values := range fresh {
		if !describesBody(name) {
			h[name] = values
		}
	}
	return &Answer{Status: http.StatusOK, Header: h, Body: r.entry.content.body}
}

// noteClientHit records that the client's own validator held, so that its next poll is expected to be free.
func (r *Read) noteClientHit(h http.Header) {
	if e := r.entry; e != nil && e.content != nil && namesTag(h["Etag"], e.header.Get("Etag")) {
		noted := *e
		noted.unchanged = r.unchangedRate(true)
		if !e.inspect(&r.req).mayHidePage {
			noted.asOf, noted.version = r.sentAt, r.version
		}
		r.cache.entries.Set(r.key, &noted)
		return
	}
	r.store(nil, http.Header{"Etag": h["Etag"]}, max(r.unchangedRate(true), unchangedEnough))
}

func (r *Read) unchangedRate(unchanged bool) float32 {
	if r.entry == nil {
		return unchangedAtFirst
	}
	rate := r.entry.unchanged * unchangedDecay
	if unchanged {
		rate += 1 - unchangedDecay
	}
	return rate
}

func (r *Read) store(c *content, h http.Header, unchanged float32) {
	variant, ok := r.cache.variant(h, r.req.Header)
	if !ok {
		return
	}
	r.cache.entries.Set(r.key, &entry{
		content: c, header: h, variant: variant, unchanged: unchanged,
		asOf: r.sentAt, version: r.version, owner: r.req.Owner,
	})
	if r.req.Rotates && c != nil && hasTag(h) {
		r.cache.entries.Set(key{request: r.key.request, latest: true}, &entry{latestToken: r.key.fingerprint})
	}
}
