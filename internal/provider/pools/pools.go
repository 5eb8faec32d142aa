// Package pools is how a provider declares its pools. Everything else asks it what a pool is, and never reads that
// from the pool's name. It knows no HTTP, so that the core can import it.
package pools

import (
	"maps"
	"slices"
	"time"
)

// A Spec is what a provider declares of one pool. The limit itself comes from its answers.
type Spec struct {
	Kind Kind
	Unit Unit
	// Period is how long a window lasts, or a bucket takes to fill, until answers show otherwise.
	Period time.Duration
	// Model is set for a pool of one model. Callers name the model, so it may not exist.
	Model string

	// Main marks the pool of most calls, which is shown even before it is used.
	Main bool
	// Estimated says that a call's draw is a guess, which its answer corrects.
	Estimated bool
	// NoHeaders says that no answer states the limit, so none is worth waiting for.
	NoHeaders bool
	// HeadersOnErrors says that the answer to a caller's mistake states the limit too, if there is one.
	HeadersOnErrors bool
	// Learns says that its name may be a guess, and that if no answer states its limit, that is learnt from refusals.
	Learns bool
	// Queries says that every call has one method and path, whether it reads or writes.
	Queries bool

	// Alternative is another pool that can do much of this one's work, and Protocol what people call this one's API.
	Alternative, Protocol string
}

// A Kind is how a pool is renewed.
type Kind uint8

// The kinds.
const (
	Window Kind = iota // all at once, at a reset
	Bucket             // all the time
)

// A Unit is what a pool counts.
type Unit string

// The units.
const (
	Requests     Unit = "requests"
	Points       Unit = "points"
	InputTokens  Unit = "input_tokens"
	OutputTokens Unit = "output_tokens"
	Tokens       Unit = "tokens"
	Percent      Unit = "percent"
)

// A Catalog declares one provider's pools.
type Catalog interface {
	// Spec must allow for any name, since answers may show pools that were not foreseen.
	Spec(name string) Spec
	// Names lists the pools whose names are fixed.
	Names() []string
}

// A Table is a Catalog of pools with fixed names.
type Table struct {
	Specs map[string]Spec
	// Other is the Spec of any pool that Specs lacks.
	Other Spec
}

// Spec returns a pool's.
func (t *Table) Spec(name string) Spec {
	if spec, known := t.Specs[name]; known {
		return spec
	}
	return t.Other
}

// Names lists the pools in Specs, sorted.
func (t *Table) Names() []string { return slices.Sorted(maps.Keys(t.Specs)) }

// declared has the pools with fixed names, of all providers. It is filled while the program is initialised.
var declared = Table{Specs: map[string]Spec{}, Other: Spec{Unit: Requests}}

// Declare makes a catalog's pools known to Describe and CheckName. Registering a provider does it.
func Declare(c Catalog) {
	for _, name := range c.Names() {
		declared.Specs[name] = c.Spec(name)
	}
}

// Describe returns a pool's Spec where its provider is not at hand, as in a report that sums over owners.
func Describe(name string) Spec {
	if _, fixed := declared.Specs[name]; !fixed {
		if spec := (Models{}).Spec(name); spec.Model != "" || spec.Unit == Percent {
			return spec
		}
	}
	return declared.Spec(name)
}
