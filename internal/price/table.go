package price

import (
	_ "embed"
	"encoding/json"
	"regexp"
	"sync"
	"time"
)

//go:generate sh -c "node generate/table.mjs > table.json"
//go:embed table.json
var tableJSON []byte

// A table holds the built-in prices.
type table struct {
	Taken     string
	Providers map[string]*provider
}

type provider struct {
	// Dearest is the id of the model whose prices stand in for those that are missing.
	Dearest string
	// Surcharges are percentages of the whole price of the tokens, by tier or region.
	Surcharges map[string]int64
	Models     []*model
	dearest    *model
}

type model struct {
	ID            string
	Match, Except *regexp.Regexp
	// Rows has the standard tier first, and each tier's by date and then by size.
	Rows []row
}

// A row holds for one tier, from a day on, for prompts of more than Above tokens.
type row struct {
	Tier, From string
	Above      int64
	Rates
}

// fallbackProvider lends its dearest model to a provider that the table lacks.
const fallbackProvider = "openai"

// builtIn is read at its first use, so that a command which prices nothing does not pay for it.
var builtIn = sync.OnceValue(func() *table {
	t := new(table)
	if err := json.Unmarshal(tableJSON, t); err != nil {
		panic("price: table.json: " + err.Error())
	}
	for _, p := range t.Providers {
		for _, m := range p.Models {
			if m.ID == p.Dearest {
				p.dearest = m
			}
		}
	}
	return t
})

func (t *table) provider(name string) *provider {
	if p := t.Providers[name]; p != nil {
		return p
	}
	return t.Providers[fallbackProvider]
}

// find returns nil for a model that has no price.
func (p *provider) find(name string) *model {
	for _, m := range p.Models {
		if m.Match.MatchString(name) && (m.Except == nil || !m.Except.MatchString(name)) {
			return m
		}
	}
	return nil
}

// rates are the standard ones if the tier has none of its own.
func (m *model) rates(now time.Time, tier string, prompt int64) Rates {
	today, found := now.UTC().Format(time.DateOnly), m.Rows[0]
	for _, r := range m.Rows {
		if (r.Tier == "" || r.Tier == tier) && r.From <= today && (r.Above == 0 || prompt > r.Above) {
			found = r
		}
	}
	return found.Rates
}
