package access

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	maxSecrets   = 1000
	maxNameBytes = 128
	sweepEvery   = 500 * time.Millisecond
)

// A Keeper is safe for concurrent use, and checks a secret without a lock.
type Keeper struct {
	// OnDenial, if set before any use, is told of every refusal. Its record is nil for one that the ledger is spared.
	OnDenial func(Cause, *event.Record)

	path string
	// changing puts changes in order, and is held across writes to the disk.
	changing sync.Mutex
	current  atomic.Pointer[state]
	denials  denials
}

// A state is replaced, and never changed.
type state struct {
	// entries and grants are by the hash of their secret.
	entries   map[string]entry
	grants    map[string]*Grant
	passwords map[login]*Grant
	token     *Grant
	tokenHash string
}

// New returns a keeper that knows no secret, and stores none.
func New() *Keeper {
	k := &Keeper{}
	k.current.Store(&state{entries: map[string]entry{}})
	return k
}

// setEntries puts them in force, and ends the grants that they no longer allow. The caller holds changing.
func (k *Keeper) setEntries(entries map[string]entry) {
	before := k.current.Load()
	next := *before
	next.entries = entries
	next.grants = map[string]*Grant{}
	for hash, e := range entries {
		if e.Revoked {
			continue
		}
		if next.grants[hash] = before.grants[hash]; next.grants[hash] == nil {
			next.grants[hash] = newGrant(e.Access)
		}
	}
	k.current.Store(&next)
	endDropped(before.grants, next.grants)
}

func endDropped[K comparable](before, after map[K]*Grant) {
	for key, grant := range before {
		if after[key] != grant {
			grant.end()
		}
	}
}

// Add makes a secret. A name may have several, so that one can be replaced without a gap.
func (k *Keeper) Add(now time.Time, a api.Access) (added api.NewAccess, c Change, err error) {
	if err := check(&a); err != nil {
		return added, c, err
	}
	k.changing.Lock()
	defer k.changing.Unlock()
	if len(k.current.Load().grants) >= maxSecrets {
		return added, c, api.Errorf(http.StatusConflict,
			"there are %d secrets, which is the most; revoke some, and give runners one with a pattern", maxSecrets)
	}
	secret := secretPrefix + strings.ToLower(rand.Text())
	hash := hashOf(secret)
	a.Created = now.UTC()
	entries := maps.Clone(k.current.Load().entries)
	entries[hash] = entry{Access: a, Changed: now}
	if err := k.write(entries, now); err != nil {
		return added, c, err
	}
	k.setEntries(entries)
	return api.NewAccess{Access: a, Secret: secret}, entries[hash].change(hash), nil
}

// check also puts the fields in their usual spelling.
func check(a *api.Access) error {
	bad := func(format string, args ...any) error { return api.Errorf(http.StatusBadRequest, format, args...) }
	a.Name = strings.TrimSpace(a.Name)
	a.Role = cmp.Or(strings.ToLower(a.Role), api.RoleAgent)
	switch {
	case !isName(a.Name):
		return bad("a name is 1 to %d bytes of printable text without ~ or :, such as ada or 'ci-*'", maxNameBytes)
	case strings.Contains(a.Name, secretPrefix):
		return bad("the name looks like a secret; give that of an agent or a person")
	case a.Name == LocalActor || a.Name == tokenName:
		return bad("the ledger uses the name %s for something else; choose another", a.Name)
	case !slices.Contains([]string{api.RoleAgent, api.RoleViewer, api.RoleOperator}, a.Role):
		return bad("role %.40q is not one of agent, viewer, operator", a.Role)
	case a.Role != api.RoleAgent && !text.Glob(a.Name).Literal():
		return bad("only an agent's name may be a pattern")
	case a.MaxUrgency == "":
		return nil
	case a.Role == api.RoleViewer:
		return bad("a viewer sends no requests, so it has no urgency")
	}
	urgency, err := event.ParseUrgency(a.MaxUrgency)
	if err != nil {
		return bad("%v", err)
	}
	a.MaxUrgency = urgency.String()
	return nil
}

// LocalActor stands in the ledger for whoever used the daemon's socket.
const LocalActor = "local"

func isName(name string) bool {
	return name != "" && len(name) <= maxNameBytes && !strings.ContainsAny(name, "~:") && text.Printable(name) == name
}

// List returns the secrets that have not been revoked, by name and then by age.
func (k *Keeper) List() []api.Access {
	list := []api.Access{}
	for _, grant := range k.current.Load().grants {
		list = append(list, grant.Access)
	}
	slices.SortFunc(list, func(a, b api.Access) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), a.Created.Compare(b.Created))
	})
	return list
}

// Revoke ends the secrets of a name, even if that cannot be saved.
func (k *Keeper) Revoke(now time.Time, req api.RevokeRequest) (result api.Revoked, changes []Change, err error) {
	k.changing.Lock()
	defer k.changing.Unlock()
	entries := maps.Clone(k.current.Load().entries)
	var hashes, others []string
	for hash, grant := range k.current.Load().grants {
		if grant.Name == strings.TrimSpace(req.Name) {
			hashes = append(hashes, hash)
		} else {
			others = append(others, grant.Name)
		}
	}
	if len(hashes) == 0 {
		if near := text.Closest(req.Name, others); near != "" {
			return result, nil, api.Errorf(http.StatusNotFound, "no secret has that name; did you mean %q?", near)
		}
		return result, nil, api.Errorf(http.StatusNotFound, "no secret has that name; see `ratelord access list`")
	}
	slices.SortFunc(hashes, func(a, b string) int { return entries[a].Created.Compare(entries[b].Created) })
	if req.KeepNewest {
		hashes = hashes[:len(hashes)-1]
	}
	result.Revoked = []api.Access{}
	for _, hash := range hashes {
		result.Revoked = append(result.Revoked, entries[hash].Access)
		entries[hash] = entry{Revoked: true, Changed: now}
		changes = append(changes, entries[hash].change(hash))
	}
	if err := k.write(entries, now); err != nil {
		result.Warnings = []string{"this holds now, but a restart would undo it: " + err.Error()}
	}
	k.setEntries(entries)
	return result, changes, nil
}

// Run ends each secret's connections when it expires, until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	ticker := time.NewTicker(sweepEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for _, grant := range k.current.Load().grants {
			if grant.Ended() {
				grant.end()
			}
		}
	}
}
