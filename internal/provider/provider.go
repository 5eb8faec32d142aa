// Package provider is the seam between ratelord and the services whose limits it governs. All that is known of one
// service lies in a package below this one, which does no I/O.
package provider

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Provider reads the requests to one governed host, and their answers. It is safe for concurrent use.
// The methods stand in the order in which a request meets them. It may also be a Validator, a
// Rebaser, an ErrorWriter, an Accounts or a Learner.
type Provider interface {
	// Name is the provider's, in lower case, such as github.
	Name() string
	// Credential finds the credential in a request's headers.
	Credential(h http.Header) Credential
	// ReadsBody reports whether Describe needs the request's body.
	ReadsBody(method string, u *url.URL) bool
	// Describe says what a request draws on and what it should cost. An error is the caller's, and is shown to it.
	Describe(r Request) (Call, error)
	// Patience says how the client that sent these headers can be held.
	Patience(h http.Header, c *Call) Patience
	// Refuse words a denial so that the client that sent these headers comes back at the right time, or gives up.
	Refuse(in *event.Intent, v *event.Verdict, h http.Header, now time.Time) (status int, header http.Header,
		body []byte)
	// PeekSize is how much of an answer's body Read needs; 0 for none.
	PeekSize(c *Call, status int) int
	// Read says what an answer cost, and what it shows of the limits.
	Read(c *Call, a Answer) Reading
	// Learn takes in how far the pool fell over an answered call, to price the next one by. That fall is exact if no
	// other call of ours was in flight, and 0 if it was not measured.
	Learn(c *Call, r *Reading, fall float64, exact bool)
}

// A Validator is a Provider whose reads may be cached and shared. Those of any other never are.
type Validator interface {
	// ETagFor guesses the ETag that a body would get in answer to a request with these headers.
	ETagFor(request http.Header, uncompressedBody []byte) string
	// MayHidePage reports whether a list could grow without this page's ETag changing.
	MayHidePage(u *url.URL, answer http.Header, uncompressedBody []byte) bool
	// Expires reports whether a body holds a short-lived link or credential. Its ETag may not cover that, so it must
	// never be served again.
	Expires(u *url.URL, answer http.Header, uncompressedBody []byte) bool
}

// A Rebaser is a Provider whose clients add a prefix to any base URL that is not the provider's own.
type Rebaser interface {
	// Rebase returns the path at which the host serves what was asked of ratelord's base URL. Both are escaped.
	Rebase(path string) string
}

// An ErrorWriter is a Provider whose clients read errors only in its own shape.
type ErrorWriter interface {
	// Error words one of ratelord's own failures.
	Error(status int, message string) (header http.Header, body []byte)
}

// A Credential is what a request presents, whichever way it is spelt.
type Credential struct {
	// Kind is the provider's word for the sort of credential, or Anonymous. It begins the identity's id.
	Kind string
	// Secret is empty for Anonymous.
	Secret string
	// Account is set where other headers choose whom the secret spends for. Each makes an identity of its own.
	Account string
	// Authorization presents the credential on a call of the daemon's own.
	Authorization string
	// Rotates marks a short-lived token, whose successor will see what it sees.
	Rotates bool
}

// Anonymous is the Kind of a request that presents no credential.
const Anonymous = event.Anonymous

// A Request is what Describe is shown.
type Request struct {
	Method     string
	URL        *url.URL
	Header     http.Header
	Credential Credential
	// Agent is the name that the caller goes by.
	Agent string
	// Body is given where ReadsBody asks for it. One too large for memory comes as Stream instead, which Describe may
	// read as far as it likes.
	Body   []byte
	Stream io.Reader
	// Partial says that Stream is only the body's start. Describe may then fail with ErrCutShort.
	Partial bool
}

// ErrCutShort says that a call cannot be told from the start of its body.
var ErrCutShort = errors.New("the body could not be read whole")

// A Call is what a request means to the provider's limits.
type Call struct {
	// Draws is what it should take from each pool. There is at least one, under which the call is listed.
	Draws []event.Draw
	// Estimate, if set, works Draws out afresh, for a call that has been held while others were answered.
	Estimate func() []event.Draw
	// Model is set for a call that is charged for by the token. The provider must not change it afterwards.
	Model *event.ModelCall

	// Route is the path with its variable parts named, such as /repos/{owner}/{repo}/issues/{id}.
	Route string
	// SecretPath says that the path may hold a secret, so that only Route is recorded.
	SecretPath bool
	// Family is the default workload, such as the route's subject.
	Family string
	// Scope is repo:owner/name or org:name, or empty if the request names neither.
	Scope string
	// Groups name the kinds of call that this one is of, and that the provider may refuse apart from the rest, such
	// as "fast calls to m1". People read them.
	Groups []string
	// PageSize is how many items a page holds, in a request for a page after the first.
	PageSize int

	Write bool
	// EndsWithClient marks a write that is cut when its client leaves, since it would only go on costing.
	// Any other is left to finish.
	EndsWithClient bool
	// Creates marks a write that counts as content creation.
	Creates bool
	// Personal marks a call whose meaning depends on who asks.
	Personal bool
	// Free marks a call that the provider never charges for.
	Free bool
	// Query marks a read that is a POST, whose body says what is read.
	Query bool
	// Untagged marks a read whose answer has no ETag, and is worth keeping even so.
	Untagged bool
	// Silence, if not 0, is how long the provider may rightly say nothing, where that is longer than usual.
	Silence time.Duration
	// Detail is whatever else the provider will want to know when the answer comes.
	Detail any
}

// Patience is how a client that names no wait of its own can be held.
type Patience struct {
	// Wait is the longest hold in silence.
	Wait time.Duration
	// Continue says that the client's time-out starts afresh at each 100 Continue, and Every how often it needs one.
	Continue bool
	Every    time.Duration
}

const (
	// AnyTime is the Wait of a client that has no time-out.
	AnyTime = 24 * time.Hour
	// MostContinues is how many interim answers Python's client accepts.
	MostContinues = 99
)

// Longest is the longest hold, on a connection that can carry interim answers or on one that cannot. A few of those
// answers are left over, for the time that the provider itself takes.
func (p Patience) Longest(interim bool) time.Duration {
	if !interim {
		return p.Wait
	}
	return max(p.Wait, (MostContinues-3)*p.Every)
}

// An Answer is what Read is shown.
type Answer struct {
	Status int
	Header http.Header
	// Head is the start of the body as it came, compressed or not: PeekSize bytes, or all if it is shorter.
	Head    []byte
	Elapsed time.Duration
}

// A Reading is what an answer shows.
type Reading struct {
	Usage event.Usage
	// Limits are those of the credential's owner, for any number of pools.
	Limits []event.Limits
	// Owner is set if the answer names whose pools the call drew on.
	Owner string
	// Rejected says that the provider did not accept the credential.
	Rejected bool
	// Minted is a token that the answer issues, and MintedFor the installation whose it is.
	Minted, MintedFor string
	// Meter is set where the cost is known only at the end of the body.
	Meter Meter
}

// A Meter reads a call's cost from its answer as that is relayed, in bounded memory.
type Meter interface {
	// Write takes the whole body as it came, Head included. It never fails, and does not keep p.
	Write(p []byte) (int, error)
	// Finish is called once, however the body ended. It completes the usage that Read began.
	Finish(u *event.Usage, whole bool)
}
