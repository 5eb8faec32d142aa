package provider

import (
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Accounts is a Provider that can be asked whose a credential is and how its pools stand, and whose credentials can be
// registered. The daemon makes no call of its own to any other.
type Accounts interface {
	// Title is the provider's name in a sentence.
	Title() string
	// APIHost returns the host whose credentials a host takes, provided that it is governed too.
	APIHost(host string) string
	// MainResource is the pool that OwnerRequest draws on.
	MainResource() string

	// LimitsRequest asks, free of charge, how every pool stands. ReadLimits returns nil for an answer of no use.
	LimitsRequest() *http.Request
	ReadLimits(body []byte) []event.Limits
	// SaysUnlimited reports whether a 404 in answer to it says that the server has no limits.
	SaysUnlimited(body []byte) bool
	// OwnerRequest asks whose the credential is. ReadOwner returns that login, or "".
	OwnerRequest() *http.Request
	ReadOwner(body []byte) string
	// ReadError returns the reason that a failure's body gives, or "".
	ReadError(body []byte) string

	// HasUser reports whether OwnerRequest may be asked with this kind of credential.
	HasUser(kind string) bool
	// IsSigned reports whether credentials of this kind are signed afresh by their holder, so that nothing is learnt by
	// asking about one. Signer returns the owner that one claims, unchecked, or "".
	IsSigned(kind string) bool
	Signer(secret string) string
	// MintedOwner returns the owner of a token that an answer issued, or "".
	MintedOwner(mintedFor string) string

	// CheckIdentity checks the type of a request to register, and what belongs to that type, and tidies those fields.
	// PrivateKey is then set if, and only if, the identity mints its tokens. Errors are for the operator.
	CheckIdentity(req *api.IdentityRequest) error
	// CheckToken fails for a token that is not worth registering.
	CheckToken(token string) error
	// Minter takes a registered identity with its secret, and returns nil if the secret is itself a token.
	Minter(req api.IdentityRequest) (Minter, error)
}

// A Minter obtains short-lived tokens with a private key.
type Minter interface {
	// Kind and Owner are those of its tokens. Signer is the owner of the call that mints one.
	Kind() string
	Owner() string
	Signer() string
	// Request asks for a token, and bears a credential of its own.
	Request(now time.Time) (*http.Request, error)
	// Read returns the token in an answer, or "", and how long it lasts from the answer's date.
	Read(status int, body []byte, date time.Time) (token string, lifetime time.Duration)
	// Advice says what to check after a 4xx.
	Advice(status int) string
}

// Jobs is an Accounts whose CI jobs each have a token of their own, though all of one repository share their pools.
type Jobs interface {
	// JobRequest asks which repository a job belongs to. It is nil unless these limits are those of a job's token.
	JobRequest(limits []event.Limits) *http.Request
	// ReadJobOwner returns the owner of that repository's jobs, or "".
	ReadJobOwner(body []byte) string
}
