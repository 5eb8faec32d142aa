package price

import (
	"bytes"
	"encoding/json"
	"math"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

var december = time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC)

func priceOf(l List, provider, model string, use event.ModelUse) event.Price {
	return l.Of(december, &event.ModelCall{Provider: provider, Name: model}, &use)
}

func generate(t *testing.T, script string) []byte {
	testenv.Slow(t)
	node := testenv.Need(t, "node")
	if _, err := os.Stat("generate/node_modules"); err != nil {
		testenv.Missing(t, "npm ci in internal/price/generate")
	}
	out, err := exec.Command(node, "generate/"+script).Output()
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func TestTheTableIsWhatItsScriptMakes(t *testing.T) {
	if !bytes.Equal(generate(t, "table.mjs"), tableJSON) {
		t.Fatal("table.json is out of date; run go generate ./internal/price")
	}
}

func TestPricesAgreeWithGenaiPrices(t *testing.T) {
	priced, unpriced := 0, 0
	for line := range bytes.Lines(generate(t, "oracle.mjs")) {
		var want struct {
			Call    event.ModelCall
			Use     event.ModelUse
			Time    time.Time
			Dollars *float64
		}
		if err := json.Unmarshal(line, &want); err != nil {
			t.Fatal(err)
		}
		got := List(nil).Of(want.Time, &want.Call, &want.Use)
		if want.Dollars == nil {
			unpriced++
			if !got.Guessed {
				t.Errorf("%s: got %+v for a model with no price", line, got)
			}
			continue
		}
		priced++
		if got.Guessed || math.Abs(got.USD.Dollars()-*want.Dollars) > 2e-9 {
			t.Errorf("%s: got %s", line, got.USD.Decimal())
		}
	}
	t.Logf("%d calls with a price and %d without", priced, unpriced)
	if priced < 10_000 || unpriced < 50 {
		t.Error("the oracle gave too few calls")
	}
}

func TestPricesAreExact(t *testing.T) {
	free := event.USD(0)
	file := List{
		{Model: "m*", Input: 20 * event.Dollar, Output: 80 * event.Dollar},
		{Model: "m1", Tier: "flex", Input: 10 * event.Dollar, Output: 40 * event.Dollar},
		{Model: "claude-haiku-4-5", Input: 2 * event.Dollar, Output: 5 * event.Dollar},
		{Model: "claude-opus-4-8", Tier: "fast", Input: 30 * event.Dollar, CacheRead: &free},
		{Model: "local"},
	}
	plain := event.Tokens{Input: 1000, Output: 1000}
	cached := event.Tokens{Input: 1000, CacheRead: 10_000, CacheWrite1h: 1000}
	for _, c := range []struct {
		name, model string
		use         event.ModelUse
		want        string
	}{
		{"every kind", "claude-opus-5-5", event.ModelUse{WebSearches: 2, Tokens: event.Tokens{
			Input: 100, CacheWrite: 1000, CacheWrite1h: 2000, CacheRead: 50_000, Output: 800, Reasoning: 500,
		}}, "0.0674"},
		{"fast", "claude-opus-5", event.ModelUse{Tokens: plain, Tier: "fast"}, "0.06"},
		{"fast in the US", "claude-opus-5", event.ModelUse{Tokens: plain, Tier: "fast", Region: "us"}, "0.066"},
		{"no surcharge on a fee", "claude-opus-5", event.ModelUse{WebSearches: 1, Region: "us"}, "0.01"},
		{"the model that answered", "alias", event.ModelUse{Tokens: plain, Model: "Claude-Opus-5"}, "0.03"},
		{"an unknown name in the answer", "claude-opus-5", event.ModelUse{Tokens: plain, Model: "x"}, "0.03"},
		{"the file's", "M1", event.ModelUse{Tokens: plain}, "0.1"},
		{"the file's, for a tier", "m1", event.ModelUse{Tokens: plain, Tier: "flex"}, "0.05"},
		{"the file's, with a surcharge", "m1", event.ModelUse{Tokens: plain, Tier: "fast"}, "0.2"},
		{"the file's, in place of a surcharge", "claude-opus-4-8", event.ModelUse{Tokens: cached, Tier: "fast"}, "0.09"},
		{"the cache at the price of input", "m1", event.ModelUse{Tokens: cached}, "0.24"},
		{"the cache at its usual ratio", "claude-haiku-4-5", event.ModelUse{Tokens: cached}, "0.008"},
		{"free", "local", event.ModelUse{Tokens: plain}, "0"},
		{"absurd counts", "m1", event.ModelUse{Tokens: event.Tokens{Input: -5, Output: math.MaxInt64}}, "100000"},
	} {
		if got := priceOf(file, "anthropic", c.model, c.use); got.USD.Decimal() != c.want || got.Guessed {
			t.Errorf("%s: got %+v, want $%s", c.name, got, c.want)
		}
	}
}

func TestAModelWithNoPriceCountsAsTheDearest(t *testing.T) {
	use := event.ModelUse{Tokens: event.Tokens{Input: 1000, Output: 1000}}
	for provider, want := range map[string]string{"anthropic": "0.06", "openai": "0.21", "other": "0.21"} {
		if got := priceOf(nil, provider, "unheard-of", use); got.USD.Decimal() != want || !got.Guessed {
			t.Errorf("%s: got %+v, want $%s", provider, got, want)
		}
	}
}

func TestReadsOfTheCacheSaveAndWritesCost(t *testing.T) {
	for tokens, want := range map[event.Tokens]string{{CacheRead: 100_000}: "0.27", {CacheWrite1h: 10_000}: "-0.03"} {
		got := priceOf(nil, "anthropic", "claude-sonnet-4-5", event.ModelUse{Tokens: tokens})
		if got.CacheSaved.Decimal() != want {
			t.Errorf("%+v: got %+v, want $%s saved", tokens, got, want)
		}
	}
}

func BenchmarkOf(b *testing.B) {
	use := event.ModelUse{Tokens: event.Tokens{Input: 1000, CacheRead: 9000, Output: 1000}}
	for b.Loop() {
		priceOf(nil, "openai", "gpt-6-sol", use)
	}
}
