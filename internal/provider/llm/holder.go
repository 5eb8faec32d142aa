package llm

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/ratelord/ratelord/internal/provider"
)

// A holder is what is known of whose a credential is, and of how its calls are paid for.
type holder struct {
	// owner stands for the credential itself until an answer names one.
	owner, workspace string
	// person stands for the user or the workload behind a token, and outlasts the token. It is 0 if unknown.
	person uint64
	// onPlan says that a subscription pays, and metered that it is used up and money pays in its place.
	onPlan, metered bool
	answered        bool
}

func (h *holder) planPays() bool { return h.onPlan && !h.metered }

// holders remembers each credential's holder. It is safe for concurrent use.
type holders struct {
	mu    sync.Mutex
	byKey recent[uint64, holder]
}

// of goes by the credential's looks until it has had an answer.
func (hs *holders) of(c *call, r provider.Request) holder {
	hs.mu.Lock()
	h := hs.byKey.get(c.key)
	hs.mu.Unlock()
	if !h.answered {
		h.onPlan = r.Credential.Kind == Subscription
		h.owner = cmp.Or(h.owner, strconv.FormatUint(c.key, 16))
		h.person = subjectOf(r.Credential)
	}
	h.person = cmp.Or(h.person, c.person)
	return h
}

// learnHolder takes in what an answer shows of the call's holder, and returns the owner that it names, or "".
func (p *Provider) learnHolder(c *call, a provider.Answer, plan *Plan) (owner string) {
	h := &c.holder
	served := a.Status < http.StatusMultipleChoices
	organisation := cleanName(a.Header.Get(p.api.OrganisationHeader))
	if !served && plan == nil && organisation == "" {
		return "" // nothing vouches for the token's own claims
	}
	switch {
	case plan != nil:
		h.onPlan, h.metered = true, plan.Metered
	case served && organisation != "" && !h.answered:
		h.onPlan = false // a federated workload's token looks like a subscription's
	}
	h.answered = h.answered || served || plan != nil
	h.workspace = cmp.Or(cleanName(a.Header.Get(p.api.WorkspaceHeader)), h.workspace)

	// The members of a team have subscriptions of their own, though answers name one organisation.
	name := organisation
	if h.person != 0 && (h.onPlan || organisation == "") {
		const hashBits = 48
		name = strings.TrimPrefix(fmt.Sprintf("%s/user-%012x", organisation, h.person>>(64-hashBits)), "/")
	}
	if name != "" {
		owner = p.api.Name + ":" + name + p.ownerSuffix
	}
	h.owner = cmp.Or(owner, h.owner)

	p.holders.mu.Lock()
	defer p.holders.mu.Unlock()
	p.holders.byKey.set(c.key, *h)
	return owner
}

// subjectOf returns what stands for the subject of a JSON Web Token, or 0. The signature is the provider's to check.
func subjectOf(c provider.Credential) uint64 {
	const header, claimsAndSignature = 1, 2
	parts := strings.Split(c.Secret, ".")
	if len(parts) != header+claimsAndSignature {
		return 0
	}
	var claims struct{ Iss, Sub, Oid string }
	data, err := base64.RawURLEncoding.DecodeString(parts[header])
	if err != nil || json.Unmarshal(data, &claims) != nil || claims.Oid+claims.Sub == "" {
		return 0
	}
	return xxhash.Sum64String(claims.Iss + "\n" + cmp.Or(claims.Oid, claims.Sub) + "\n" + c.Account)
}
