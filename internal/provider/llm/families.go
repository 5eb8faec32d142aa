package llm

import (
	"slices"

	"github.com/ratelord/ratelord/internal/provider/pools"
)

// A family is the models that share their buckets: versions of one class, or an alias and its dated name.
type family struct {
	first string
	// shared says that a second model has been answered for.
	shared bool
}

// families learns which models share their buckets. Two do if each one's level falls by the other's calls, and they
// do not if one is shown more than the other can have. Its catalogue guards it.
type families struct {
	// usual is the provider's first guess, which learnt overrides. It may be nil.
	usual  func(model string) string
	learnt recent[string, string]
	byName recent[string, family]
	// models are those that each owner used last, and votes the answers in a row that two of them fell together.
	models recent[string, []string]
	votes  recent[[2]string, int]
}

const (
	votesToJoin = 3
	// votesAfterParting keeps two models apart that fall together by chance, as when both are flooded.
	votesAfterParting = -20
	modelsCompared    = 16
)

func (fs *families) nameOf(model string) string {
	if name := fs.learnt.get(model); name != "" {
		return name
	}
	if fs.usual == nil {
		return model
	}
	return fs.usual(model)
}

// prefix begins the names of the resources that carry a model's limits.
func (fs *families) prefix(model string) string {
	if name := fs.nameOf(model); fs.byName.get(name).shared {
		return pools.OfModel(name, "shared_")
	}
	return pools.OfModel(model, "")
}

// use notes an answer for a model, and returns its prefix.
func (fs *families) use(model string) string {
	name := fs.nameOf(model)
	f := fs.byName.get(name)
	if f.first == "" {
		f.first = model
	}
	f.shared = f.shared || f.first != model
	fs.byName.set(name, f)
	return fs.prefix(model)
}

// compare holds the buckets of a served call against the last that its owner was shown for other models.
func (fs *families) compare(c *call, seen []sighting, last *recent[bucketKey, sighting]) {
	owner := c.holder.owner
	others := slices.DeleteFunc(fs.models.get(owner), func(model string) bool { return model == c.Model })
	for _, other := range others {
		together, apart := false, false
		for _, s := range seen {
			own, theirs := last.get(bucketKey{owner, c.Model, s.Pool}), last.get(bucketKey{owner, other, s.Pool})
			together = together || s.fellWith(own, theirs)
			apart = apart || s.exceeds(theirs)
		}
		pair := [2]string{min(c.Model, other), max(c.Model, other)}
		if apart {
			fs.part(pair)
		} else if together {
			fs.vote(pair)
		}
	}
	fs.models.set(owner, append(others[max(0, len(others)+1-modelsCompared):], c.Model))
}

// slack allows for rounding, and for a wrong estimate or a refund of tokens.
func (s sighting) slack() float64 {
	if s.Unit == pools.Requests {
		return 0
	}
	return 2*s.Rounding + s.expected
}

// fellWith reports whether the bucket is lower than the model's own calls explain, and just where the other's were.
func (s sighting) fellWith(own, theirs sighting) bool {
	if !s.follows(theirs) || own.Limit != 0 && (!s.follows(own) || own.at.to.After(theirs.at.to)) {
		return false
	}
	before, ownLeast := s.Remaining+s.expected, s.Limit
	if own.Limit != 0 {
		ownLeast = s.leastBefore(own)
	}
	return before+s.slack() < ownLeast &&
		before+s.slack() >= s.leastBefore(theirs) && before-s.slack() <= s.mostBefore(theirs)
}

// exceeds reports whether the bucket is of another size than the other model's, or fuller than that can have become.
func (s sighting) exceeds(theirs sighting) bool {
	const tolerance = 0.05
	if theirs.Limit == 0 || theirs.workspace != s.workspace {
		return false
	}
	return theirs.Limit != s.Limit || s.Remaining > s.mostBefore(theirs)+s.slack()+theirs.expected+tolerance*s.Limit
}

func (fs *families) vote(pair [2]string) {
	votes := min(fs.votes.get(pair)+1, votesToJoin)
	fs.votes.set(pair, votes)
	if name := fs.nameOf(pair[0]); votes == votesToJoin && name != fs.nameOf(pair[1]) {
		fs.learnt.set(pair[1], name)
		fs.byName.set(name, family{first: pair[0], shared: true})
	}
}

// part leaves the family to the model whose name sorts first, as an alias does before its dated names.
func (fs *families) part(pair [2]string) {
	fs.votes.set(pair, votesAfterParting)
	name := fs.nameOf(pair[0])
	if name != fs.nameOf(pair[1]) {
		return
	}
	leaver := pair[1]
	if leaver == name {
		leaver = pair[0]
	}
	fs.learnt.set(leaver, leaver)
}
