package health

import (
	"cmp"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// maxNarrow bounds an owner's narrow pauses, since callers choose their credentials and models.
const maxNarrow = 256

// A Cover says which of an owner's calls a pause holds. Name is the pool, the identity or the group.
type Cover struct {
	Reach event.Reach
	Name  string
}

// CoverOf returns what the refusal of a request covers.
func CoverOf(in *event.Intent, u *event.Usage) Cover {
	switch u.Covers {
	case event.CoversPool:
		return Cover{u.Covers, cmp.Or(u.CoveredPool, in.Resource)}
	case event.CoversIdentity:
		return Cover{u.Covers, in.Identity}
	case event.CoversGroup:
		return Cover{u.Covers, u.CoveredGroup}
	}
	return Cover{Reach: u.Covers}
}

// Includes reports whether an intent is among the calls.
func (c Cover) Includes(in *event.Intent) bool {
	switch c.Reach {
	case event.CoversOwner:
		return true
	case event.CoversWrites:
		return in.Write
	case event.CoversPool:
		return in.Cost > 0 && (in.Resource == c.Name && !in.Declared || in.Draws[c.Name] > 0)
	case event.CoversIdentity:
		return in.Identity == c.Name
	case event.CoversGroup:
		return slices.Contains(in.Groups, c.Name)
	}
	return false
}

func (c Cover) String() string {
	switch c.Reach {
	case event.CoversOwner:
		return "all calls"
	case event.CoversWrites:
		return "writes"
	case event.CoversPool:
		return "calls on the pool " + c.Name
	case event.CoversIdentity:
		return "calls as " + c.Name
	}
	return c.Name
}

// A BackOff is a pause, and what it covers.
type BackOff struct {
	Cover
	*Pause
}

// Narrow are the back-offs that cover one credential or one group of calls.
type Narrow []BackOff

// Find returns a cover's pause. To make room for a new one, it drops the one that ends first.
func (n *Narrow) Find(cover Cover) *Pause {
	for _, b := range *n {
		if b.Cover == cover {
			return b.Pause
		}
	}
	if len(*n) >= maxNarrow {
		first := slices.MinFunc(*n, func(x, y BackOff) int { return x.Until.Compare(y.Until) })
		*n = slices.DeleteFunc(*n, func(b BackOff) bool { return b == first })
	}
	p := new(Pause)
	*n = append(*n, BackOff{cover, p})
	return p
}

// Forget drops those that have long ended.
func (n *Narrow) Forget(now time.Time) {
	*n = slices.DeleteFunc(*n, func(b BackOff) bool { return !b.Recent(now) && now.After(b.Lifted) })
}
